//! Installing and removing, each in a host's throwaway root.

use anyhow::Result;
use nearwire_lab::{Daemon, Host, Lab, MIB, Origin, Transfer, eventually};

use crate::handover::{LARGE, begin_and_pause};
use crate::service::boot;

pub const INSTALL: &str = "xtask install --bin /run/bin";

/// Gives the host its own folders where a lab has none.
pub fn prepare(host: &Host) -> Result<()> {
    host.sh("mount -t tmpfs none /var/log; mount -t tmpfs none /var/cache; rm -f /var/lib/man-db/auto-update").map(drop)
}

/// What installing has changed, by the files in the upper layers of the host's root, and its roots.
fn traces(host: &Host) -> Result<String> {
    host.sh("find layers/{etc,usr}/upper /run/nearwire /var/log -ipath '*nearwire*' -printf '%P\n' 2>/dev/null | grep -i nearwire || true
        openssl crl2pkcs7 -nocrl -certfile /etc/ssl/certs/ca-certificates.crt | openssl pkcs7 -print_certs -noout | grep Nearwire || true")
}

/// Two hosts that run `binary` get a file, which crosses the WAN once.
fn main_job(lab: &Lab, origin: &Origin, binary: &str) -> Result<()> {
    let start =
        |host: &Host| host.configure(Daemon::KEYED).and_then(|()| host.daemon_by(&format!("exec {binary} daemon")));
    let daemons = lab.hosts.iter().map(start).collect::<Result<Vec<Daemon>>>()?;
    eventually("the site has formed", || Ok(daemons.iter().flat_map(Daemon::peers).flatten().count() == 2))?;
    let file = origin.publish(&binary.replace('/', "-"), 8 * MIB)?;
    let client = format!("{binary} run -- {}", Transfer::CURL);
    let wan =
        lab.wan_cost(|| [0, 1, 0].iter().try_for_each(|host| lab.hosts[*host].transfer(&client, &file)?.finish()))?;
    assert!((8 * MIB..9 * MIB).contains(&wan), "{wan}");
    Ok(())
}

#[test]
fn what_cargo_installs_without_a_checkout_does_the_main_job() -> Result<()> {
    let lab = Lab::new(2)?;
    let origin = lab.origin()?;
    let outside = std::env::current_exe()?.ancestors().nth(3).unwrap().join("outside");
    lab.share_key()?;
    ["git", "package"]
        .iter()
        .try_for_each(|way| main_job(&lab, &origin, outside.join(way).join("bin/nearwire").to_str().unwrap()))
}

#[test]
fn an_install_in_a_folder_is_whole_and_changes_nothing_else() -> Result<()> {
    let lab = Lab::new(1)?;
    let host = &lab.hosts[0];
    prepare(host)?;
    let before = traces(host)?;
    let said = host.sh(&format!("umask 077; {INSTALL} --root stage"))?;
    assert!(said.contains("intercepts nothing yet") && said.contains("systemctl enable --now nearwire"), "{said}");
    assert_eq!((traces(host)?, host.sh("find stage/* ! -perm -o+r")?), (before, String::new()));

    let manual = |page: &str| {
        host.sh(&format!(
            "MANWIDTH=200 man --warnings -M stage/usr/local/share/man {page} 2>warnings; [[ ! -s warnings ]]"
        ))
    };
    assert!(manual("nearwire")?.contains("nearwire-doctor(1)") && manual("nearwire-cache-pin")?.contains("--for"));
    assert!(manual("5 nearwire.toml")?.contains("fleet.upload_limit\n"));
    let complete = "source stage/usr/local/share/bash-completion/completions/nearwire; set +eu
        COMP_WORDS=(nearwire do); COMP_CWORD=1; _nearwire nearwire do nearwire; echo ${COMPREPLY[*]}";
    assert_eq!(host.sh(complete)?, "doctor");
    host.sh(
        "cd stage/usr/local/share; grep -q doctor zsh/site-functions/_nearwire; grep -q doctor fish/*/nearwire.fish",
    )?;

    host.sh(&format!("echo '# mine' >>stage/etc/nearwire/nearwire.toml; {INSTALL} --root stage; grep mine stage/etc/nearwire/nearwire.toml
        cd stage; mkdir -p var/lib/nearwire/{{store,authority}} usr/local/share/ca-certificates
        touch var/lib/nearwire/{{store/format,authority/ca.key}} usr/local/share/ca-certificates/nearwire.crt /var/lib/nearwire/agents"))?;
    let left = || host.sh("cd stage; find . -type f | sort | xargs");
    host.sh("xtask uninstall --root stage")?;
    assert_eq!(left()?, "./etc/nearwire/nearwire.toml ./var/lib/nearwire/store/format");
    host.sh("xtask uninstall --root stage --purge; test -e /var/lib/nearwire/agents")?;
    assert_eq!(left()?, "");
    host.sh(&format!("{INSTALL} --root stage; mkdir -p stage/data/{{store,authority}}; touch stage/data/{{store/format,authority/ca.key}}
        printf 'state_dir = \"/data\"\noops' >stage/etc/nearwire/nearwire.toml; xtask uninstall --root stage --purge"))?;
    assert_eq!(left()?, "");
    Ok(())
}

/// Has the host intercept everything, with its authority trusted, and checks that.
fn use_fully(host: &Host, origin: &Origin, start: &str) -> Result<()> {
    host.sh(&format!(r#"sed -i 's/^scope = .*/scope = "host"/; 0,/^# hosts = .*/s//hosts = ["origin.test"]/' /etc/nearwire/nearwire.toml
        {start}"#))?;
    eventually("the daemon answers", || host.sh("nearwire status").map(|_| true))?;
    host.sh("nearwire trust install")?;
    origin.publish("kept", MIB)?;
    assert!(fetch_kept(host)?.contains("stored") && traces(host)?.contains("CN = Nearwire"));
    Ok(())
}

fn fetch_kept(host: &Host) -> Result<String> {
    host.sh("curl -sSf -o kept -w '%header{cache-status}' https://origin.test/kept; cmp kept ../dc/www/kept")
}

#[test]
fn uninstalling_leaves_no_hook_and_no_trust_and_keeps_the_store() -> Result<()> {
    let lab = Lab::new(1)?;
    let origin = lab.secure_origin()?;
    let host = &lab.hosts[0];
    prepare(host)?;
    host.sh(INSTALL)?;
    use_fully(host, &origin, "setsid -f /usr/local/bin/nearwire daemon >/dev/null 2>&1")?;
    host.sh("cd /etc/ca-certificates/update.d; printf '#!/bin/sh\ncat >/run/told' >zz; chmod +x zz; xtask uninstall")?;
    assert_eq!(host.sh("cat /run/told")?, "-/etc/ssl/certs/nearwire.pem", "Java's list would keep it");
    assert_eq!((fetch_kept(host)?, traces(host)?), (String::new(), "nearwire\nnearwire/nearwire.toml".into()));
    assert_eq!(host.sh("ls /var/lib/nearwire")?, "store");
    assert!(host.sh("nearwire run -- curl -sD- -o /dev/null https://origin.test/kept")?.contains("nearwire; hit"));
    Ok(())
}

#[test]
fn the_package_installs_does_the_main_job_upgrades_and_purges() -> Result<()> {
    let lab = Lab::new(2)?;
    let origin = lab.secure_origin()?;
    let host = &lab.hosts[0];
    lab.hosts.iter().try_for_each(prepare)?;
    let [first, second] =
        [1, 2].map(|revision| host.sh(&format!("xtask deb --bin /run/bin --out . --revision {revision}")).unwrap());
    let _manager = boot(host, "/usr/lib/systemd/system")?;
    for host in &lab.hosts {
        assert!(host.sh(&format!("dpkg -i {first}; dpkg --verify nearwire"))?.contains("intercepts nothing yet"));
        assert!(host.sh("nearwire status").is_err());
    }
    host.sh("cp /etc/nearwire/nearwire.toml shipped")?;
    lab.share_key()?;
    main_job(&lab, &origin, "/usr/bin/nearwire")?;

    host.sh("cp shipped /etc/nearwire/nearwire.toml")?;
    use_fully(host, &origin, "systemctl --root=/ enable nearwire; systemctl start nearwire")?;
    let pid = || host.sh("systemctl show --value -p MainPID nearwire");
    let before = pid()?;
    let download = begin_and_pause(host, &origin.publish("large", LARGE)?)?;
    assert!(!host.sh(&format!("dpkg -i {second}"))?.contains("intercepts nothing yet"));
    assert!(pid()? != before && fetch_kept(host)?.contains("hit"));
    download.finish()?;

    host.sh("dpkg -r nearwire")?;
    assert_eq!((fetch_kept(host)?, host.sh("ls /var/lib/nearwire")?), (String::new(), "store".into()));
    host.sh("dpkg -P nearwire")?;
    assert_eq!((traces(host)?, host.sh("ls -A /var/lib/nearwire")?), (String::new(), String::new()));
    Ok(())
}
