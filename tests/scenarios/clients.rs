//! Real package managers and downloaders, with no proxy setting.

use anyhow::Result;
use nearwire_lab::{Host, Lab, MIB};

/// Runs `download` on two hosts, checks what it leaves against the origin's files, and compares the WAN bytes.
fn second_host_pays_little(lab: &Lab, originals: &str, download: impl Fn(&Host) -> Result<String>) -> Result<()> {
    let expected = lab.dc.sh(originals)?;
    let cost = |host: &Host| lab.wan_cost(|| download(host).map(|got| assert_eq!(got, expected)));
    let (first, second) = (cost(&lab.hosts[0])?, cost(&lab.hosts[1])?);
    assert!(first > 4 * MIB && second < first / 20, "{first} WAN bytes, and then {second}");
    Ok(())
}

#[test]
fn apt_get_on_a_second_host_moves_under_5_percent() -> Result<()> {
    let lab = Lab::new(2)?;
    let (_origin, _daemons) = (lab.origin()?, lab.site()?);
    // As on most mirrors, nothing here states a lifetime.
    lab.dc.sh(r#"mkdir -p www/plain/debian && cd www/plain/debian
        for n in {1..16}; do
            mkdir -p ~/p$n/{DEBIAN,opt} && head -c $((n * 50))K /dev/urandom >~/p$n/opt/p$n
            printf '%s\n' "Package: p$n" 'Version: 1' 'Architecture: all' 'Maintainer: none' 'Description: data' >~/p$n/DEBIAN/control
            dpkg-deb -Zgzip --build ~/p$n .
        done
        apt-ftparchive packages . >Packages && gzip --keep Packages
        apt-ftparchive release . >~/Release && mv ~/Release ."#)?;
    second_host_pays_little(&lab, "cd www/plain/debian && sha256sum *.deb", |host| {
        host.sh(r#"rm -rf /etc/apt/{apt.conf.d,sources.list.d}/* /var/lib/apt/lists/*
            echo 'deb [trusted=yes] http://origin.test/plain/debian ./' >/etc/apt/sources.list
            echo "Acquire::http::Pipeline-Depth 10; Dir::Cache \"$HOME/cache\";" >/etc/apt/apt.conf
            mkdir -p cache/archives/partial debs && chown _apt debs && cd debs
            nearwire run -- apt-get -qq update --error-on=any
            nearwire run -- apt-get -qq download p{1..16}
            sha256sum *.deb"#)
    })
}

#[test]
fn pip_on_a_second_host_moves_under_5_percent() -> Result<()> {
    let lab = Lab::new(2)?;
    let (_origin, _daemons) = (lab.origin()?, lab.site()?);
    lab.dc.sh(r#"for n in 1 2 3; do
            mkdir -p w$n/w$n-1.dist-info www/plain/simple/w$n && cd w$n && head -c 2M /dev/urandom >data
            printf '%s\n' 'Metadata-Version: 2.1' "Name: w$n" 'Version: 1' >w$n-1.dist-info/METADATA
            ((n == 3)) || echo "Requires-Dist: w$((n + 1))" >>w$n-1.dist-info/METADATA
            printf '%s\n' 'Wheel-Version: 1.0' 'Root-Is-Purelib: true' 'Tag: py3-none-any' >w$n-1.dist-info/WHEEL
            python3 -m zipfile -c ~/www/plain/simple/w$n/w$n-1-py3-none-any.whl * && cd
        done"#)?;
    // pip takes an index page only if it is HTML, which nginx's listing is.
    second_host_pays_little(&lab, "cat www/plain/simple/*/*.whl | sha256sum", |host| {
        host.sh("export PIP_CONFIG_FILE=/dev/null
            nearwire run -- python3 -m pip -q download --no-cache-dir --disable-pip-version-check --dest wheels \
                --index-url http://origin.test/plain/simple --trusted-host origin.test w1
            cat wheels/*.whl | sha256sum")
    })
}

#[test]
fn wget_gets_what_curl_fetched_with_no_daemon_started_by_hand() -> Result<()> {
    let lab = Lab::new(1)?;
    let (origin, host) = (lab.origin()?, &lab.hosts[0]);
    let file = origin.publish("file", 8 * MIB)?;
    host.fetch(&file)?;
    host.transfer("nearwire run -- wget -qO-", &file)?.finish()?;
    assert_eq!(origin.answers(&file)?, [200]);
    Ok(())
}
