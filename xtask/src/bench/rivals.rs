//! Debian's caches, each set up to be as fast as we could make it, and what a contestant costs.

use std::fs;

use anyhow::{Context, Result};
use nearwire_lab::{Host, Process};

pub const PACKAGES: [&str; 6] = ["haproxy", "squid", "squid-common", "squid-langpack", "varnish", "wrk"];
pub const PORT: u16 = 3128;
const ORIGIN: &str = "198.51.100.7";

/// A cgroup on a host, in which one contestant runs.
pub struct Account {
    host: Host,
    folder: String,
}

impl Account {
    pub fn open(host: &Host, name: &str) -> Result<Self> {
        let folder = format!("/sys/fs/cgroup/{name}");
        host.sh(&format!("mkdir {folder}")).map(|_| Self { host: host.clone(), folder })
    }

    /// `command`, as a line that starts it in this cgroup.
    pub fn charge(&self, command: &str) -> String {
        format!("sh -c 'echo $$ >{}/cgroup.procs; exec {command}'", self.folder)
    }

    fn read(&self, file: &str) -> Result<String> {
        Ok(fs::read_to_string(self.host.path(&format!("{}/{file}", self.folder)))?)
    }

    pub fn cpu_seconds(&self) -> Result<f64> {
        Ok(field(&self.read("cpu.stat")?, "usage_usec")? / 1e6)
    }

    /// In bytes: each process's share of what is resident now, and what it has given back since its peak.
    pub fn peak_memory(&self) -> Result<f64> {
        let of = |pid: &str| {
            let [status, shares] =
                ["status", "smaps_rollup"].map(|file| fs::read_to_string(format!("/proc/{pid}/{file}")));
            let status = status?;
            Ok((field(&shares?, "Pss:")? + field(&status, "VmHWM:")? - field(&status, "VmRSS:")?) * 1024.0)
        };
        self.read("cgroup.procs")?.lines().map(of).sum()
    }
}

fn field(text: &str, name: &str) -> Result<f64> {
    let value = text.lines().find_map(|line| line.strip_prefix(name)?.split_whitespace().next()?.parse().ok());
    value.with_context(|| format!("there is no {name}"))
}

#[derive(Clone, Copy, PartialEq)]
pub enum Rival {
    Nginx,
    Varnish,
    Squid,
    Haproxy,
}

impl Rival {
    pub const ALL: [Self; 4] = [Self::Nginx, Self::Varnish, Self::Squid, Self::Haproxy];

    pub fn name(self) -> &'static str {
        ["nginx", "Varnish", "Squid", "HAProxy"][self as usize]
    }

    /// Starts it in front of the origin, with `more` in its config. None of them writes a log.
    pub fn start(self, host: &Host, port: u16, more: &str) -> Result<(Process, Account)> {
        let (config, command) = match self {
            Self::Nginx => (nginx(port, more), "nginx -e nginx.log -p . -c $PWD/nginx.conf".into()),
            Self::Varnish => (
                format!("vcl 4.1; backend origin {{ .host = \"{ORIGIN}\"; }} {more}"),
                format!("varnishd -F -j none -T none -n /run/varnish -a :{port} -f $PWD/Varnish.conf -s malloc,3g"),
            ),
            Self::Squid => (squid(port, more), "squid -N -f $PWD/Squid.conf".into()),
            Self::Haproxy => (haproxy(port, more), "haproxy -db -f HAProxy.conf".to_owned()),
        };
        host.write(&format!("{}.conf", self.name()), config)?;
        // Squid and Varnish leave files there when they are killed.
        host.sh(
            "mountpoint -q /dev/shm && [[ -e /dev/shm/own ]] || { mount -t tmpfs none /dev/shm; touch /dev/shm/own; }",
        )?;
        let account = Account::open(host, self.name())?;
        let process = host.spawn(&format!("{} >{}.log 2>&1", account.charge(&command), self.name()))?;
        let log = || fs::read_to_string(host.path(&format!("{}.log", self.name()))).unwrap_or_default();
        host.wait_for_port(port).with_context(|| format!("{} did not start: {}", self.name(), log()))?;
        Ok((process, account))
    }
}

fn nginx(port: u16, more: &str) -> String {
    let temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map(|kind| format!("{kind}_temp_path tmp;"));
    format!(
        "daemon off; user root; worker_processes auto; pid nginx.pid; events {{ }}
         http {{ {} access_log off; sendfile on; tcp_nopush on; sendfile_max_chunk 0; keepalive_requests 1000000000;
                 open_file_cache max=1000; proxy_cache_path cache keys_zone=all:10m use_temp_path=off;
                 proxy_buffers 16 256k; proxy_busy_buffers_size 1m; proxy_temp_file_write_size 1m;
                 upstream origin {{ server {ORIGIN}; keepalive 32; }}
                 server {{ listen {port} reuseport;
                           location / {{ proxy_pass http://origin; proxy_cache all; proxy_http_version 1.1;
                                         proxy_set_header Connection ''; {more} }} }} }}",
        temporary.concat()
    )
}

fn squid(port: u16, more: &str) -> String {
    format!(
        "http_port {port} accel defaultsite=origin.test no-vhost
         cache_peer {ORIGIN} parent 80 0 no-query no-digest no-netdb-exchange originserver
         http_access allow all
         cache_mem 3 GB
         maximum_object_size 512 MB
         maximum_object_size_in_memory 512 MB
         read_ahead_gap 4 MB
         access_log none
         cache_log /dev/null
         pid_filename none
         pinger_enable off
         digest_generation off
         client_db off
         {more}\n"
    )
}

fn haproxy(port: u16, more: &str) -> String {
    format!(
        "global\n maxconn 200\n tune.bufsize 65536
         defaults\n mode http\n timeout connect 9s\n timeout client 90s\n timeout server 90s\n http-reuse always
         cache all\n total-max-size 3000\n max-object-size 300000000\n max-age 3600
         listen front\n bind :{port}\n http-request cache-use all\n http-response cache-store all
         server origin {ORIGIN}:80\n {more}\n"
    )
}
