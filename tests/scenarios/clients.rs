//! Real package managers and downloaders, with no proxy setting.

use anyhow::Result;
use nearwire_lab::{Host, Lab, MIB};

use crate::https::LISTED;

/// Runs `download` on two hosts, checks what it leaves against the origin's files, and compares the WAN bytes.
fn second_host_pays_little(lab: &Lab, originals: &str, download: impl Fn(&Host) -> Result<String>) -> Result<()> {
    let expected = lab.dc.sh(originals)?;
    let cost = |host: &Host| lab.wan_cost(|| download(host).map(|got| assert_eq!(got, expected)));
    let first = cost(&lab.hosts[0])?;
    let second = cost(&lab.hosts[1])?;
    assert!(first > 4 * MIB && second < first / 20, "{first} WAN bytes, and then {second}");
    Ok(())
}

#[test]
fn apt_get_on_a_second_host_moves_under_5_percent() -> Result<()> {
    ["http", "https"].into_iter().try_for_each(apt_get)
}

fn apt_get(scheme: &str) -> Result<()> {
    let lab = Lab::new(2)?;
    let _origin = lab.secure_origin()?;
    let _daemons = lab.site_with(LISTED)?;
    // As on most mirrors, nothing here states a lifetime.
    lab.dc.sh(r#"mkdir -p www/plain/debian && cd www/plain/debian
        for n in {1..16}; do
            mkdir -p ~/p$n/{DEBIAN,opt} && head -c $((n * 50))K /dev/urandom >~/p$n/opt/p$n
            printf '%s\n' "Package: p$n" 'Version: 1' 'Architecture: all' 'Maintainer: none' 'Description: data' >~/p$n/DEBIAN/control
            dpkg-deb -Zgzip --build ~/p$n .
        done
        apt-ftparchive packages . >Packages && gzip --keep Packages
        apt-ftparchive release . >~/Release && mv ~/Release .
        touch -d '1 hour ago' *"#)?;
    second_host_pays_little(&lab, "cd www/plain/debian && sha256sum *.deb", |host| {
        host.sh(&r#"rm -rf /etc/apt/{apt.conf.d,sources.list.d}/* /var/lib/apt/lists/*
            echo 'deb [trusted=yes] http://origin.test/plain/debian ./' >/etc/apt/sources.list
            echo "Acquire::http::Pipeline-Depth 10; Dir::Cache \"$HOME/cache\";" >/etc/apt/apt.conf
            mkdir -p cache/archives/partial debs && chown _apt debs && cd debs
            nearwire run -- apt-get -qq update --error-on=any
            nearwire run -- apt-get -qq download p{1..16}
            sha256sum *.deb"#
            .replace("http://", &format!("{scheme}://")))
    })
}

#[test]
fn pip_on_a_second_host_moves_under_5_percent() -> Result<()> {
    ["http://origin.test/plain/simple --trusted-host origin.test", "https://origin.test/plain/simple"]
        .into_iter()
        .try_for_each(pip)
}

fn pip(index: &str) -> Result<()> {
    let lab = Lab::new(2)?;
    let _origin = lab.secure_origin()?;
    let _daemons = lab.site_with(LISTED)?;
    lab.dc.sh(r#"for n in 1 2 3; do
            mkdir -p w$n/w$n-1.dist-info www/plain/simple/w$n && cd w$n && head -c 2M /dev/urandom >data
            printf '%s\n' 'Metadata-Version: 2.1' "Name: w$n" 'Version: 1' >w$n-1.dist-info/METADATA
            ((n == 3)) || echo "Requires-Dist: w$((n + 1))" >>w$n-1.dist-info/METADATA
            printf '%s\n' 'Wheel-Version: 1.0' 'Root-Is-Purelib: true' 'Tag: py3-none-any' >w$n-1.dist-info/WHEEL
            python3 -m zipfile -c ~/www/plain/simple/w$n/w$n-1-py3-none-any.whl * && cd
        done
        touch -d '1 hour ago' www/plain/simple/*/*"#)?;
    // pip takes an index page only if it is HTML, which nginx's listing is.
    second_host_pays_little(&lab, "cat www/plain/simple/*/*.whl | sha256sum", |host| {
        host.sh(&format!(
            "export PIP_CONFIG_FILE=/dev/null
            nearwire run -- python3 -m pip -q download --no-cache-dir --disable-pip-version-check --dest wheels \
                --index-url {index} w1
            cat wheels/*.whl | sha256sum"
        ))
    })
}

#[test]
fn wget_gets_what_curl_fetched_with_no_daemon_started_by_hand() -> Result<()> {
    let lab = Lab::new(1)?;
    let origin = lab.origin()?;
    let host = &lab.hosts[0];
    let file = origin.publish("file", 8 * MIB)?;
    host.fetch(&file)?;
    host.transfer("nearwire run -- wget -qO-", &file)?.finish()?;
    assert_eq!(origin.answers(&file)?, [200]);
    Ok(())
}

#[test]
fn npm_install_on_a_second_host_moves_under_5_percent() -> Result<()> {
    let lab = Lab::new(2)?;
    let _origin = lab.secure_origin()?;
    let _daemons = lab.site_with(LISTED)?;
    lab.dc.sh(r#"mkdir -p www/npm && for n in {1..8}; do
            mkdir -p p$n/package && head -c $((n * 150))K /dev/urandom >p$n/package/data
            manifest="\"name\": \"p$n\", \"version\": \"1.0.0\""
            echo "{ $manifest }" >p$n/package/package.json && tar -C p$n -czf www/npm/p$n.tgz package
            dist="\"tarball\": \"https://origin.test/npm/p$n.tgz\", \"shasum\": \"$(sha1sum <www/npm/p$n.tgz | cut -c-40)\""
            echo "{ \"name\": \"p$n\", \"versions\": { \"1.0.0\": { $manifest, \"dist\": { $dist } } } }" >www/npm/p$n
        done"#)?;
    second_host_pays_little(&lab, "cat p?/package/data | sha256sum", |host| {
        host.sh("echo {} >package.json
            nearwire run -- npm install --silent --no-audit --no-fund --no-update-notifier --registry https://origin.test/npm/ p{1..8}
            cat node_modules/p?/data | sha256sum")
    })
}

#[test]
fn cargo_fetch_on_a_second_host_moves_under_5_percent() -> Result<()> {
    let lab = Lab::new(2)?;
    let _origin = lab.secure_origin()?;
    let _daemons = lab.site_with(LISTED)?;
    lab.dc.sh(r#"mkdir -p www/crates/2 && echo '{ "dl": "https://origin.test/crates/{crate}.crate" }' >www/crates/config.json
        for n in {1..8}; do
            mkdir -p c$n-1.0.0/src && touch c$n-1.0.0/src/lib.rs && head -c $((n * 150))K /dev/urandom >c$n-1.0.0/data
            printf '[package]\nname = "c%s"\nversion = "1.0.0"\n' $n >c$n-1.0.0/Cargo.toml && tar -czf www/crates/c$n.crate c$n-1.0.0
            sum=$(sha256sum <www/crates/c$n.crate | cut -c-64)
            echo "{ \"name\": \"c$n\", \"vers\": \"1.0.0\", \"deps\": [], \"features\": {}, \"cksum\": \"$sum\" }" >www/crates/2/c$n
        done"#)?;
    let toolchain = std::path::Path::new(env!("CARGO")).parent().unwrap().display();
    second_host_pays_little(&lab, "cat www/crates/*.crate | sha256sum", |host| {
        host.write("src/lib.rs", "")?;
        host.write(".cargo/config.toml", "registries.lab.index = 'sparse+https://origin.test/crates/'")?;
        let needs: String = (1..=8).map(|n| format!("c{n} = {{ version = '1', registry = 'lab' }}\n")).collect();
        host.write("Cargo.toml", format!("[package]\nname = 'user'\nedition = '2021'\n[dependencies]\n{needs}"))?;
        host.sh(&format!("PATH={toolchain}:$PATH nearwire run -- cargo fetch --quiet; cat .cargo/registry/cache/*/*.crate | sha256sum"))
    })
}

#[test]
fn skopeo_on_a_second_host_pulls_a_private_image_for_under_5_percent() -> Result<()> {
    let lab = Lab::new(2)?;
    let _origin = lab.secure_origin()?;
    let _daemons =
        lab.site_with("https = { hosts = ['origin.test'], ports = [5000] }\ncache.share_authorized = ['origin.test']")?;
    lab.dc.write(
        "registry.yml",
        "{ version: 0.1, log: { level: error, accesslog: { disabled: true } },
        storage: { filesystem: { rootdirectory: images } }, auth: { htpasswd: { realm: lab, path: htpasswd } },
        http: { addr: ':5000', secret: lab, tls: { certificate: server.pem, key: server.key } } }",
    )?;
    lab.dc.sh(r#"perl -e 'print "$_:", crypt("${_}s-password", q($2b$04$abcdefghijklmnopqrstuu)), "\n" for qw(alice bob)' >htpasswd"#)?;
    let _registry = lab.dc.spawn("docker-registry serve registry.yml 2>registry.log")?;
    lab.dc.wait_for_port(5000)?;
    let skopeo = "skopeo --insecure-policy copy --quiet";
    let image = "docker://origin.test:5000/private:1";
    lab.dc.sh(&format!(
        "for n in 1 2 3; do head -c $((n * 3))M /dev/urandom >data && tar -czf layer$n.tgz data; done
        {skopeo} --dest-creds alice:alices-password tarball:layer1.tgz:layer2.tgz:layer3.tgz {image}"
    ))?;

    second_host_pays_little(&lab, "sha256sum layer?.tgz | cut -c-64 | sort", |host| {
        let user = if host.name == "h1" { "alice:alices-password" } else { "bob:bobs-password" };
        host.sh(&format!(
            "nearwire run -- {skopeo} --src-creds {user} {image} dir:image
            find image -size +1M -exec sha256sum {{}} + | cut -c-64 | sort"
        ))
    })?;
    let digest = lab.dc.sh("sha256sum layer1.tgz | cut -c-64")?;
    for user in ["", "--user bob:wrong"] {
        let curl = format!("nearwire run -- curl -s -o /dev/null -w '%{{http_code}}' {user}");
        assert_eq!(
            lab.hosts[1].sh(&format!("{curl} https://origin.test:5000/v2/private/blobs/sha256:{digest}"))?,
            "401"
        );
    }
    Ok(())
}
