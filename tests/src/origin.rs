//! Debian's nginx, and the files that it serves from the data centre.

use std::fs::{self, File};
use std::io::{self, Read};
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result};

use crate::{Host, Lab, Process, eventually};

/// Each folder of the site is served in one way.
const SITE: &str = r#"
    server {
        listen 80;
        listen [::]:80;
        include tls*.conf;
        root www;
        location / { expires 1h; }
        location /short/ { expires 2s; }
        location /plain/ { autoindex on; }
        location /no-ranges/ { expires 1h; max_ranges 0; }
        location /chunked/ { expires 1h; ssi on; ssi_types *; }
        location /gzip/ { expires 1h; gzip on; gzip_types *; gzip_vary on; }
        location /basic/ { auth_basic users; auth_basic_user_file users; add_header X-User $remote_user; }
        location /basic/no-ranges/ { auth_basic users; auth_basic_user_file users; max_ranges 0; }
        location /own/ { auth_basic users; auth_basic_user_file users; alias www/$remote_user/; }
        location /signed/ { expires 1h; if ($args !~ "Signature=good") { return 403; } }
        location /no-store/ { add_header Cache-Control no-store; ssi on; ssi_types *; }
        location /private/ { add_header Cache-Control "private, max-age=3600"; }
    }
    server {
        listen 198.51.100.8:80;
        root other;
        expires 1h;
    }"#;

pub struct Nginx(pub Process);

impl Host {
    /// Starts nginx with `http` in its `http` block, and waits until it listens on `port`.
    pub fn nginx(&self, http: &str, port: u16) -> Result<Nginx> {
        let temporary =
            ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map(|kind| format!("{kind}_temp_path tmp;"));
        let config = format!(
            "daemon off; master_process off; user root; pid nginx.pid; events {{ worker_connections 15000; }}
             http {{ log_format short '$status $request_uri $http_sec_purpose';
                     access_log access.log short; sendfile on;
                     types {{ text/html html; text/css css; text/javascript js; image/png png; }}
                     default_type application/octet-stream; {} {http} }}",
            temporary.concat()
        );
        self.write("nginx.conf", config)?;
        let process = self.spawn("nginx -e nginx.log -p . -c nginx.conf")?;
        self.wait_for_port(port).context("nginx did not start; is Debian's package installed?")?;
        Ok(Nginx(process))
    }
}

/// A file on the origin.
#[derive(Clone)]
pub struct Published {
    pub url: String,
    pub size: u64,
    pub hash: blake3::Hash,
}

impl Published {
    /// The same file, with another scheme and server.
    pub fn at(&self, origin: &str) -> Self {
        Self { url: format!("{origin}/{}", self.url.splitn(4, '/').last().unwrap_or_default()), ..self.clone() }
    }
}

pub struct Origin {
    pub host: Host,
    pub nginx: Nginx,
}

/// Bytes that do not compress, the same for the same seed.
pub fn noise(seed: &str, size: u64) -> impl Read + use<> {
    blake3::Hasher::new().update(seed.as_bytes()).finalize_xof().take(size)
}

impl Lab {
    /// As [`Self::origin`], and with TLS: HTTP/2 on port 443, and only HTTP/1.1 on 8443. Every host
    /// has its root among the system's, and as `root.pem` in its home.
    pub fn secure_origin(&self) -> Result<Origin> {
        // Like real ones, the certificates are not new, so a clock can be set back.
        self.dc.sh("new=\"env FAKETIME=-2d LD_PRELOAD=$(echo /usr/lib/*/faketime/libfaketime.so.1)
                openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes\"
            $new -subj '/CN=Lab root' -keyout root.key -out root.pem -addext keyUsage=keyCertSign
            $new -subj /CN=origin.test -keyout server.key -out server.pem -CA root.pem -CAkey root.key \\
                -addext basicConstraints=CA:false -addext subjectAltName=DNS:origin.test,DNS:origin6.test,DNS:other.test,IP:198.51.100.7")?;
        let listen = "listen 443 ssl http2; listen [::]:443 ssl http2; listen 8443 ssl;";
        self.dc.write(
            "tls.conf",
            format!(
                "{listen} ssl_protocols TLSv1.2 TLSv1.3; ssl_certificate server.pem; ssl_certificate_key server.key;"
            ),
        )?;
        for host in self.hosts.iter().chain(&self.branch).chain(&self.agents).chain([&self.dc]) {
            host.sh("[[ -e root.pem ]] || cp ../dc/root.pem .; cp root.pem /usr/local/share/ca-certificates/lab.crt
                cat root.pem >>/etc/ssl/certs/ca-certificates.crt")?;
        }
        self.origin()
    }

    pub fn origin(&self) -> Result<Origin> {
        self.dc.write("users", "alice:{PLAIN}alices-password\nbob:{PLAIN}bobs-password\n")?;
        Ok(Origin { host: self.dc.clone(), nginx: self.dc.nginx(SITE, 80)? })
    }
}

impl Origin {
    pub fn publish(&self, path: &str, size: u64) -> Result<Published> {
        self.publish_from(path, noise(path, size))
    }

    /// The file is dated a day back, and later than the one that it replaces.
    pub fn publish_from(&self, path: &str, mut content: impl Read) -> Result<Published> {
        let target = self.host.path(&format!("www/{path}"));
        let draft = self.host.path("draft");
        let earlier = target.metadata().and_then(|old| old.modified());
        let mut file = io::BufWriter::with_capacity(1 << 20, File::create(&draft)?);
        let size = io::copy(&mut content, &mut file)?;
        let yesterday = SystemTime::now() - Duration::from_secs(86_400);
        file.into_inner()?.set_modified(earlier.map_or(yesterday, |earlier| earlier + Duration::from_secs(5)))?;
        let hash = blake3::Hasher::new().update_reader(File::open(&draft)?)?.finalize();
        fs::create_dir_all(target.parent().context("no folder")?)?;
        fs::rename(draft, target)?;
        Ok(Published { url: format!("http://origin.test/{path}"), size, hash })
    }

    pub(crate) fn log(&self) -> Result<String> {
        // One process writes the log in order, so all that has been answered is in it before this is.
        let mark = format!("/mark-{}", SystemTime::UNIX_EPOCH.elapsed()?.as_nanos());
        self.host.sh(&format!("curl -s -o /dev/null 127.0.0.1{mark}"))?;
        let log = || fs::read_to_string(self.host.path("access.log"));
        eventually("nginx has written its log", || Ok(log()?.contains(&mark)))?;
        Ok(log()?)
    }

    /// The statuses of the responses for a file so far.
    pub fn answers(&self, file: &Published) -> Result<Vec<u16>> {
        let path = format!(" /{}", file.url.splitn(4, '/').last().unwrap_or_default());
        Ok(self.log()?.lines().filter_map(|line| line.rsplit_once(' ')?.0.strip_suffix(&path)?.parse().ok()).collect())
    }
}
