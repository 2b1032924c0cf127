//! This host's certificate authority, and who is given it.

mod bundles;
mod constraints;

use anyhow::Result;
use nearwire_lab::{KIB, Lab, eventually};
use nix::sys::signal::Signal;

use crate::commands::AS_NOBODY;
use crate::https::{LISTED, met};

#[test]
fn certificates_pass_a_strict_verifier_and_the_authority_can_sign_no_other_name() -> Result<()> {
    let lab = Lab::new(2)?;
    let _origin = lab.secure_origin()?;
    let daemons = lab.site_with(LISTED)?;
    let host = &lab.hosts[0];
    host.sh("nearwire trust show >ca.pem
        echo | nearwire run -- openssl s_client -connect origin.test:443 | openssl x509 >shown.pem")?;
    let verify = |file: &str| host.sh(&format!("openssl verify -x509_strict -purpose sslserver -CAfile ca.pem {file}"));
    verify("-verify_hostname origin.test shown.pem")?;

    for (name, is_permitted) in [("DNS:a.wild.test", true), ("DNS:other.test", false), ("IP:198.51.100.7", false)] {
        host.sh(&format!("openssl req -x509 -newkey ed25519 -nodes -subj /O=thief -keyout thief.key -out thief.pem \\
            -CA ca.pem -CAkey /var/lib/nearwire/authority/ca.key -addext basicConstraints=CA:false -addext subjectAltName={name}"))?;
        let verdict = verify("thief.pem").map_err(|error| error.to_string());
        assert!(
            if is_permitted { verdict.is_ok() } else { verdict.as_ref().unwrap_err().contains("subtree violation") },
            "{name}: {verdict:?}"
        );
    }

    let pem = host.sh("cat ca.pem")?;
    assert!(host.sh(&format!("{AS_NOBODY} cat /var/lib/nearwire/authority/ca.key")).is_err());
    assert_eq!(host.sh(&format!("{AS_NOBODY} nearwire trust show"))?, pem);
    assert_ne!(lab.hosts[1].sh("nearwire trust show")?, pem);
    drop(daemons);
    assert_eq!(host.sh("nearwire run -- cat /run/nearwire/ca.pem")?, pem, "it changed at a restart");
    Ok(())
}

#[test]
fn a_command_keeps_the_roots_that_it_had_wherever_it_had_them() -> Result<()> {
    let lab = Lab::new(1)?;
    let _origin = lab.secure_origin()?;
    let host = &lab.hosts[0];
    assert_eq!(
        host.sh("nearwire run -- env | grep -ci 'cert\\|_ca' || true")?,
        "0",
        "variables were set with no name listed"
    );
    let _daemon = host.daemon(LISTED)?;
    host.sh("mkdir folder; for name in own folder/in; do openssl req -x509 -newkey ed25519 -nodes -subj /CN=${name#*/} -keyout key -out $name; done
        printf '[global]\\ncert = ~/own\\n' >pip.conf; printf '[http]\\n\\tsslCAInfo = %s/own\\n' ~ >gitconfig")?;
    let subjects = |setting: &str, variable: &str| {
        let list = format!("openssl crl2pkcs7 -nocrl -certfile ${variable} | openssl pkcs7 -print_certs -noout");
        let names = host.sh(&format!(
            "{setting} nearwire run -- sh -c '{list}' | sed -nE 's/^subject=CN = (Nearwire|Lab|own|in)\\b.*/\\1/p'"
        ))?;
        anyhow::Ok(names.replace('\n', " "))
    };
    for variable in
        ["SSL_CERT_FILE", "CURL_CA_BUNDLE", "REQUESTS_CA_BUNDLE", "PIP_CERT", "GIT_SSL_CAINFO", "CARGO_HTTP_CAINFO"]
    {
        assert_eq!(subjects("", variable)?, "Nearwire Lab", "{variable}");
        assert_eq!(subjects(&format!("{variable}=own"), variable)?, "Nearwire own", "{variable}");
    }
    for (setting, variable, expected) in [
        ("", "NODE_EXTRA_CA_CERTS", "Nearwire"),
        ("NODE_EXTRA_CA_CERTS=own", "NODE_EXTRA_CA_CERTS", "Nearwire own"),
        ("SSL_CERT_FILE=own SSL_CERT_DIR=folder", "CURL_CA_BUNDLE", "Nearwire own in"),
        ("echo cafile=own >.npmrc;", "npm_config_cafile", "Nearwire own"),
        ("SSL_CERT_FILE=own", "REQUESTS_CA_BUNDLE", "Nearwire Lab own"),
        ("PIP_CONFIG_FILE=pip.conf", "PIP_CERT", "Nearwire own"),
        ("mv gitconfig .gitconfig;", "GIT_SSL_CAINFO", "Nearwire own"),
        (r#"sed -i 's|http|& "https://a.test/"|' .gitconfig;"#, "GIT_SSL_CAINFO", "Nearwire Lab own"),
    ] {
        assert_eq!(subjects(setting, variable)?, expected, "{setting}");
    }
    Ok(())
}

#[test]
fn git_and_wget_trust_this_host_under_run() -> Result<()> {
    let lab = Lab::new(1)?;
    let _origin = lab.secure_origin()?;
    let daemon = lab.hosts[0].daemon(LISTED)?;
    lab.dc.sh("git init -q www/plain/code; cd www/plain/code; echo text >file; git add file
        git -c user.name=a -c user.email=a@a.test commit -qm first; git update-server-info")?;
    assert_eq!(
        daemon.host.sh("nearwire run -- git clone -q https://origin.test/plain/code/.git; cat code/file")?,
        "text"
    );
    assert!(daemon.count("/store/objects")? > 0);
    let wget = daemon.host.sh("nearwire run -- wget -qSO- https://origin.test/plain/code/file 2>&1")?;
    assert!(wget.contains("Cache-Status: nearwire") && wget.ends_with("text"), "{wget}");
    Ok(())
}

#[test]
fn a_command_is_spliced_for_a_name_that_is_listed_after_it_has_started() -> Result<()> {
    let lab = Lab::new(1)?;
    let _origin = lab.secure_origin()?;
    let host = &lab.hosts[0];
    let daemon = host.daemon("https.hosts = ['origin.test']")?;
    host.write(
        "job",
        "touch started; for round in 1 2; do read _ <go$round
            for name in origin other; do curl -sSI https://$name.test/ >head; echo $? $(grep -c nearwire head); done >seen
            mv seen seen$round
        done",
    )?;
    host.sh("mkfifo go1 go2; nearwire run -- sh job >job.log 2>&1 &")?;
    eventually("the job has started", || Ok(host.sh("test -e started").is_ok()))?;
    let seen = |round: u32| {
        host.sh(&format!("echo >go{round}"))?;
        eventually("the job has fetched", || Ok(host.sh(&format!("test -e seen{round}")).is_ok()))?;
        host.sh(&format!("cat seen{round}"))
    };

    let both = "https.hosts = ['origin.test', 'other.test']";
    host.configure(both)?;
    daemon.process.signal(Signal::SIGHUP)?;
    eventually("the new name is opened", || Ok(met(host, "https://other.test")? == "Nearwire 2"))?;
    assert_eq!(seen(1)?, "0 1\n0 0");

    drop(daemon);
    let _daemon = host.daemon(both)?;
    assert_eq!(seen(2)?, "0 1\n0 0");
    Ok(())
}

#[test]
fn the_system_s_roots_change_only_when_asked() -> Result<()> {
    let lab = Lab::new(1)?;
    let origin = lab.secure_origin()?;
    let host = &lab.hosts[0];
    let roots = || host.sh("cd /etc/ssl/certs; ls | sha256sum; sort ca-certificates.crt | sha256sum");
    host.sh("update-ca-certificates --fresh 2>&1")?;
    let before = roots()?;
    let url = origin.publish("file", KIB)?.at("https://origin.test").url;
    let daemon = host.daemon(&format!("intercept.scope = 'host'\n{LISTED}"))?;
    let is_opened = || Ok::<_, anyhow::Error>(host.sh(&format!("curl -sSI {url}"))?.contains("nearwire"));
    let shown = || host.sh("nearwire trust show 2>&1 >/dev/null");
    assert!(is_opened().is_err());
    eventually("curl is spliced", || Ok(!is_opened()?))?;
    assert!(roots()? == before && shown()?.contains("is not among"));
    assert!(host.sh(&format!("{AS_NOBODY} nearwire trust install")).unwrap_err().to_string().contains("sudo"));

    host.sh("nearwire trust install")?;
    assert!(is_opened()? && shown()?.contains("is among"));

    // A name that is added takes a new certificate, which a command under `run` gets at once.
    host.configure("intercept.scope = 'host'\nhttps.hosts = ['origin.test', 'other.test']")?;
    daemon.process.signal(Signal::SIGHUP)?;
    eventually("the new name is opened", || Ok(met(host, "https://other.test")? == "Nearwire 2"))?;
    assert!(is_opened()? && shown()?.contains("install` again"));

    assert!(host.sh("nearwire status")?.contains("install` again"));

    host.sh("nearwire trust remove && nearwire trust remove")?;
    assert_eq!(roots()?, before);
    Ok(())
}
