//! The files of roots that `run` writes: what gets into them, where they are, and when they go.

use std::io::Write;

use anyhow::Result;
use nearwire_lab::{Daemon, Host, KIB, Lab, Origin, eventually};

use crate::commands::AS_NOBODY;
use crate::https::LISTED;

const SECRET: &str = "open-sesame";

fn rig() -> Result<(Lab, Origin, Daemon)> {
    let lab = Lab::new(1)?;
    let origin = lab.secure_origin()?;
    origin.publish("file", KIB)?;
    let daemon = lab.hosts[0].daemon(LISTED)?;
    Ok((lab, origin, daemon))
}

fn make_root(host: &Host, name: &str) -> Result<()> {
    host.sh(&format!("openssl req -x509 -newkey ed25519 -nodes -subj /CN={name} -keyout {name}.key -out {name}"))
        .map(drop)
}

#[test]
fn no_source_of_roots_gets_anything_but_its_certificates_into_a_file_that_others_can_read() -> Result<()> {
    let (lab, _origin, _daemon) = rig()?;
    let host = &lab.hosts[0];
    make_root(host, "own")?;
    host.sh(&format!(
        r"umask 077; mkdir folder
        (echo {SECRET}; cat own.key own; sed 's/PRIVATE KEY/CERTIFICATE/' own.key; echo -----BEGIN CERTIFICATE-----
            echo {SECRET}) | tee folder/secret >secret
        printf '[global]\ncert = secret\n' >pip.conf; echo 'proxy_password = {SECRET}' >wgetrc"
    ))?;
    let key = host.sh("sed -n 2p own.key")?;
    let certificate = host.sh("sed -n 2p own")?;
    for (setting, variable) in [
        ("echo cafile=secret >.npmrc;", "npm_config_cafile"),
        ("SSL_CERT_FILE=secret", "SSL_CERT_FILE"),
        ("SSL_CERT_DIR=folder", "SSL_CERT_FILE"),
        ("CURL_CA_BUNDLE=secret", "CURL_CA_BUNDLE"),
        ("REQUESTS_CA_BUNDLE=folder", "REQUESTS_CA_BUNDLE"),
        ("NODE_EXTRA_CA_CERTS=secret", "NODE_EXTRA_CA_CERTS"),
        ("PIP_CONFIG_FILE=pip.conf", "PIP_CERT"),
        ("git config --global http.sslCAInfo secret;", "GIT_SSL_CAINFO"),
        ("rm .gitconfig; git config --global http.https://a.test.sslCAInfo secret;", "GIT_SSL_CAINFO"),
        (r#"mkdir .cargo; echo 'http.cainfo = "secret"' >.cargo/config.toml;"#, "CARGO_HTTP_CAINFO"),
    ] {
        let bundle = host.sh(&format!("{setting} nearwire run -- sh -c 'cat ${variable}'"))?;
        assert!(bundle.contains(&certificate), "the root is lost with {setting}");
        let written = host.sh("cat /run/nearwire/roots/*")?;
        assert!(!written.contains(SECRET), "text is copied with {setting}");
        assert!(!written.contains(&key), "a key is copied with {setting}");
    }
    let under_run = |line: &str| host.sh(&format!("SYSTEM_WGETRC=wgetrc nearwire run -- sh -c '{line}'"));
    assert!(under_run("cat $SYSTEM_WGETRC")?.contains(SECRET));
    assert!(under_run(&format!("{AS_NOBODY} cat $SYSTEM_WGETRC")).is_err(), "wget's private settings are public");
    Ok(())
}

#[test]
fn a_program_trusts_what_it_did_direct_whatever_kind_of_file_has_its_roots() -> Result<()> {
    let (lab, _origin, _daemon) = rig()?;
    let host = &lab.hosts[0];
    host.sh(r": >/etc/ssl/certs/ca-certificates.crt; cat ../dc/server.key root.pem >with-key
        openssl x509 -in root.pem -addtrust serverAuth -trustout >trusted
        sed 's/CERTIFICATE/X509 CERTIFICATE/' root.pem >old-label
        (printf '\xef\xbb\xbf'; sed 's/$/\r/' root.pem) >windows
        (printf 'caf\xe9\n'; head -c 40M /dev/zero | tr '\0' '#' | fold; echo; cat root.pem) >large
        mkdir folder; cp with-key folder/$(openssl x509 -hash -noout -in root.pem).0; mkfifo folder/pipe")?;
    for setting in [
        "SSL_CERT_FILE=with-key",
        "SSL_CERT_FILE=trusted",
        "SSL_CERT_FILE=old-label",
        "SSL_CERT_FILE=windows",
        "SSL_CERT_FILE=large",
        "SSL_CERT_DIR=folder",
        "SSL_CERT_FILE=<(cat root.pem)",
    ] {
        for under in ["", "nearwire run --"] {
            for server in ["origin.test", "other.test"] {
                let client = format!("openssl s_client -verify_return_error -connect {server}:443 </dev/null");
                host.sh(&format!("{setting} timeout -s KILL 50 {under} {client}"))?;
            }
        }
    }
    assert_eq!(host.sh("find /run/nearwire/roots -size +1M")?, "");
    Ok(())
}

#[test]
fn a_pipe_a_device_or_an_endless_file_holds_up_no_command_and_takes_none_of_its_input() -> Result<()> {
    let (lab, _origin, _daemon) = rig()?;
    let host = &lab.hosts[0];
    host.sh("mkfifo pipe; truncate -s 1T huge")?;
    for setting in [
        "echo cafile=/dev/stdin >.npmrc",
        "echo cafile=pipe >.npmrc",
        "echo cafile=/dev/zero >.npmrc",
        "echo cafile=huge >.npmrc",
        "ln -s pipe .npmrc",
        "ln -s /dev/zero .npmrc",
        "ln -s huge .npmrc",
        "export SYSTEM_WGETRC=pipe",
    ] {
        let run = "ulimit -v 1000000; echo input | timeout -s KILL 50 nearwire run -- cat";
        assert_eq!(host.sh(&format!("rm -f .npmrc; {setting}; {run}"))?, "input", "{setting}");
    }
    Ok(())
}

#[test]
fn a_name_that_another_user_has_taken_in_the_temporary_folder_is_passed_over() -> Result<()> {
    let (lab, _origin, _daemon) = rig()?;
    let host = &lab.hosts[0];
    host.sh("mkdir -m 1777 tmp; mkdir -m 777 tmp/nearwire-roots-65534{,-0}; chown 7 tmp/*")?;
    let run = |line: &str| host.sh(&format!("TMPDIR=$PWD/tmp {AS_NOBODY} nearwire run -- {line}"));
    assert!(run("curl -sSI https://origin.test/file")?.contains("nearwire"));
    assert_eq!(run("printenv SSL_CERT_FILE")?, run("printenv SSL_CERT_FILE")?);
    assert_eq!(host.sh("find tmp -mindepth 1 -maxdepth 1 -user 65534 | wc -l")?, "1");
    assert_eq!(host.sh("find tmp -user 7 -not -empty")?, "");
    Ok(())
}

#[test]
fn commands_that_each_have_other_roots_leave_only_so_many_files() -> Result<()> {
    let (lab, _origin, _daemon) = rig()?;
    let host = &lab.hosts[0];
    host.sh("for n in {1..45}; do cat root.pem >>roots; PIP_CERT=roots nearwire run true; done")?;
    let files: usize = host.sh("ls /run/nearwire/roots | wc -l")?.parse()?;
    assert!(files <= 32, "{files} files");
    Ok(())
}

#[test]
fn an_old_bundle_is_removed_once_no_command_and_nothing_that_one_left_behind_can_use_it() -> Result<()> {
    let (lab, _origin, mut daemon) = rig()?;
    let host = &lab.hosts[0];
    ["ended", "running", "left", "unwatched"].iter().try_for_each(|name| make_root(host, name))?;
    let line = |root: &str, rest: &str| format!("env PIP_CERT={root} nearwire run -- sh -c 'echo $PIP_CERT; {rest}'");
    let later_run = "touch -d '8 days ago' /run/nearwire/roots/*; nearwire run true";
    let exists_after_a_run = |bundle: &str| host.sh(later_run).map(|_| host.path(bundle).exists());

    // Neither shows the bundle in its environment, like a server that has changed its title.
    let mut command = host.spawn(&line("running", "exec env -i head -n 1"))?;
    let running = command.line()?;
    let left = host.sh(&line("left", "env -i sleep 600 >/dev/null 2>&1 & echo $! >left.pid"))?;
    let ended = host.sh(&line("ended", "true"))?;
    host.sh("nearwire run true")?;
    assert!(host.path(&ended).exists(), "a recent bundle is gone");
    assert!(!exists_after_a_run(&ended)?);
    assert!(exists_after_a_run(&running)?);
    assert!(exists_after_a_run(&left)?);

    command.stdin.as_mut().unwrap().write_all(b"\n")?;
    command.ended()?;
    host.sh("kill $(cat left.pid)")?;
    eventually("both have gone", || Ok(!exists_after_a_run(&running)? && !exists_after_a_run(&left)?))?;

    // A daemon that `run` starts does not keep track of what is left behind.
    daemon.stop()?;
    let unwatched = host.sh(&line("unwatched", "sleep 600 >/dev/null 2>&1 & echo $! >left.pid"))?;
    assert!(exists_after_a_run(&unwatched)?);
    host.sh("kill $(cat left.pid)")?;
    eventually("it has gone", || Ok(!exists_after_a_run(&unwatched)?))
}
