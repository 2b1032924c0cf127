//! Which clients hold this host's authority to its name constraints, as docs/security.md lists them.

use anyhow::Result;
use nearwire_lab::Lab;

use crate::https::LISTED;

const JAVA: &str = "class Get { public static void main(String[] url) throws Exception {
    java.net.URI.create(url[0]).toURL().openStream().close(); } }";

#[test]
fn a_stolen_key_passes_for_a_name_that_is_not_listed_with_java_alone_and_install_says_so() -> Result<()> {
    let lab = Lab::new(1)?;
    let host = &lab.hosts[0];
    host.configure(LISTED)?;
    host.write("Get.java", JAVA)?;
    host.sh("nearwire trust show >ca.pem
        keytool -importcert -noprompt -file ca.pem -keystore roots.jks -storetype jks -storepass password
        openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout ../dc/thief.key -subj /O=thief >/dev/null
        for name in origin other; do
            openssl req -x509 -key ../dc/thief.key -subj /CN=$name.test -out ../dc/$name.pem \\
                -CA ca.pem -CAkey /var/lib/nearwire/authority/ca.key -addext extendedKeyUsage=serverAuth \\
                -addext basicConstraints=CA:false -addext subjectAltName=DNS:$name.test
        done")?;
    let servers = ["origin", "other"].map(|name| {
        format!(
            "server {{ listen 443 ssl; server_name {name}.test; return 200;
                ssl_certificate {name}.pem; ssl_certificate_key thief.key; }}"
        )
    });
    let _nginx = lab.dc.nginx(&servers.concat(), 443)?;
    for (client, is_deceived) in [
        ("curl -sS --cacert ca.pem", false),
        ("wget -qO- --ca-certificate ca.pem", false),
        ("GIT_SSL_CAINFO=ca.pem git ls-remote", false),
        ("SSL_CERT_FILE=ca.pem python3 -c 'import sys, urllib.request as r; r.urlopen(sys.argv[1])'", false),
        ("NODE_EXTRA_CA_CERTS=ca.pem node -e 'fetch(process.argv[1])'", false),
        ("java -XX:-UsePerfData -Djavax.net.ssl.trustStore=roots.jks Get.java", true),
    ] {
        host.sh(&format!("{client} https://origin.test/"))?;
        assert_eq!(host.sh(&format!("{client} https://other.test/")).is_ok(), is_deceived, "{client}");
    }
    for command in ["install", "show"] {
        assert!(host.sh(&format!("nearwire trust {command} 2>&1"))?.contains("Java"), "{command}");
    }
    Ok(())
}
