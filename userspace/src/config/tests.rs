use super::*;

fn parse(text: &str) -> Result<Config, ConfigError> {
    Config::parse(text, Path::new("/etc/nw/nearwire.toml"))
}

fn manual() -> String {
    std::fs::read_to_string("../docs/configuration.md").unwrap()
}

fn shipped() -> String {
    std::fs::read_to_string("../packaging/nearwire.toml").unwrap()
}

/// The keys that a text sets, with those that are commented out as `# key = value`.
fn keys_in(text: &str) -> Vec<String> {
    let mut section = String::new();
    let key = |line: &str| {
        if let Some(name) = line.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')) {
            section = format!("{name}.");
        }
        let (key, _) = line.trim_start_matches("# ").split_once(" = ")?;
        key.bytes().all(|byte| byte.is_ascii_lowercase() || byte == b'_').then(|| format!("{section}{key}"))
    };
    sorted(text.lines().filter_map(key).collect())
}

fn sorted(mut keys: Vec<String>) -> Vec<String> {
    keys.sort();
    keys
}

#[test]
fn the_manual_shows_every_key_with_its_default_and_explains_it() {
    let manual = manual();
    let keys = sorted(mistakes::keys::<Config>());
    let example = manual.split("```toml").nth(1).unwrap().split("```").next().unwrap();
    assert_eq!(parse(example).unwrap(), Config::default());
    assert_eq!(keys_in(example), keys);
    let cells = manual.lines().filter_map(|line| line.strip_prefix("| `")?.split_once("` |"));
    assert_eq!(sorted(cells.flat_map(|(cell, _)| cell.split("`, `")).map(str::to_owned).collect()), keys);
}

#[test]
fn the_shipped_file_has_every_key_and_intercepts_and_shares_nothing() {
    assert_eq!(keys_in(&shipped()), sorted(mistakes::keys::<Config>()));
    let config = parse(&shipped()).unwrap();
    assert_eq!((config.intercept.scope, config.fleet.key_file), (Scope::Run, None));
    let is_key = |line: &&str| !keys_in(line).is_empty();
    let all: Vec<String> = (shipped().lines())
        .map(|line| Some(line).filter(is_key).map_or(line, |line| line.trim_start_matches("# ")).to_owned())
        .collect();
    parse(&all.join("\n")).unwrap();
}

#[test]
fn a_key_that_is_not_required_counts_once_it_is_there() {
    let folder = tempfile::tempdir().unwrap();
    let key = |text: &str| Config::parse(text, &folder.path().join("nearwire.toml")).unwrap().fleet.key_file;
    assert_eq!(key(&shipped()), None);
    assert_eq!(key("fleet.key_file = 'fleet.key'"), Some(folder.path().join("fleet.key")));
    std::fs::write(folder.path().join("fleet.key"), "").unwrap();
    assert_eq!(key(&shipped()), Some(folder.path().join("fleet.key")));
}

#[test]
fn a_rate_is_in_bytes_or_in_bits_as_it_says() {
    let rate = |text: &str| parse(&format!("fleet.upload_limit = {text}")).unwrap().fleet.upload_limit;
    for spelling in ["'10 MiB/s'", "'10MB/s'", "'10 MB'", "'10m'", "10485760", "'10 MBps'"] {
        assert_eq!(rate(spelling), Some(10 << 20), "{spelling}");
    }
    for spelling in ["'100 Mbit/s'", "'100mbit'", "'100 Mbps'", "'0.1 Gbit'", "'100 Mb/s'"] {
        assert_eq!(rate(spelling), Some(12_500_000), "{spelling}");
    }
    assert_eq!([rate("'none'"), rate("'Unlimited'")], [None; 2]);
}

#[test]
fn the_dashboard_takes_an_address_however_it_is_written() {
    let listen = |text: &str| parse(&format!("dashboard.listen = {text}")).unwrap().dashboard.listen;
    for spelling in ["'127.0.0.1'", "'LocalHost'", "'localhost:7422'", "' 127.0.0.1:7422 '", "7422"] {
        assert_eq!(listen(spelling), Dashboard::default().listen, "{spelling}");
    }
    assert_eq!([listen("'off'"), listen("false"), listen("''")], [None; 3]);
}

#[test]
fn relative_paths_start_at_the_file() {
    let config = parse("state_dir = 'state'\n[fleet]\nkey_file = 'fleet.key'").unwrap();
    assert_eq!(config.state_dir, Path::new("/etc/nw/state"));
    assert_eq!(config.fleet.key_file.unwrap(), Path::new("/etc/nw/fleet.key"));
}

#[test]
fn values_may_be_spelled_as_people_spell_them() {
    let size = |text: &str| parse(&format!("store.max_size = {text}")).unwrap().store.max_size.0;
    for spelling in ["'20 GiB'", "'20GB'", "'20g'", "' 20 gib '", "21474836480"] {
        assert_eq!(size(spelling), 20 << 30, "{spelling}");
    }
    assert_eq!(size("'1.5 TiB'"), 3 << 39);
    assert_eq!(
            parse("intercept.bypass = ['192.0.2.7', '198.51.100.9/24', '::ffff:192.0.2.8']\nfleet.peers = ['Cache.Example', '2001:db8::1']\nfleet.listen = '0.0.0.0'").unwrap(),
            parse("intercept.bypass = ['192.0.2.7/32', '198.51.100.0/24', '192.0.2.8/32']\nfleet.peers = ['cache.example:7420', '[2001:db8::1]:7420']\nfleet.listen = '0.0.0.0:7420'").unwrap(),
        );
}

#[test]
fn a_wrong_key_or_value_is_refused_with_its_line_and_the_mend() {
    for (line, mend) in [
        ("store.max_sise = '1 GiB'", "did you mean `max_size`?"),
        ("stores.max_size = '1 GiB'", "did you mean `store`?"),
        ("FLEET.site = 'a'", "did you mean `fleet`?"),
        ("fleet.key-file = 'a'", "did you mean `key_file`?"),
        ("scope = 'host'", "did you mean `scope` under [intercept]?"),
        ("fleet.max_size = '1g'", "did you mean `max_size` under [store]?"),
        ("store.zzz = 1", "the nearest is `max_size`"),
        ("intercept.scope = 'hots'", "did you mean `host`?"),
        ("https.presets = ['pyhton']", "did you mean `python`?"),
        ("fleet.peers = 'a'", "a list in brackets"),
        ("fleet.share = 'no'", "true or false"),
        ("fleet.prefer = 'byte'", "did you mean `bytes`?"),
        ("fleet.prefer = ['h1']", "under [ranking]"),
        ("fleet.upload_limit = 'fast'", "\"100 Mbit/s\""),
        ("fleet.upload_limit = 0", "fleet.share = false"),
        ("dashboard.listen = 'everywhere'", "127.0.0.1:7422"),
        ("store.max_size = 'big'", "\"20 GiB\""),
        ("store.min_free = 'some'", "or \"auto\""),
        ("store.max_size = '1 MiB'", "at least 16 MiB"),
        ("intercept.scope = 'all'", "\"run\", \"host\" or a list"),
        ("intercept.scope = ['a/../..']", "`..`"),
        ("intercept.http_ports = [0]", "1 to 65535"),
        ("intercept.bypass = ['10.0.0.0/33']", "192.0.2.0/24"),
        ("intercept.trust_recent = '5'", "\"5s\""),
        ("fleet.peers = ['http://a:1']", "host:7420"),
        ("fleet.listen = 'everywhere'", "[::]:7420"),
        ("fleet.coordinators = ['a b']", "host:7421"),
        ("agent.serves = ['db.test']", "198.51.100.7:5432"),
        ("coordinator.latest_version = '2'", "\"1.4.0\""),
        ("coordinator.interval = '0s'", "at least"),
        ("ranking.health = -1", "from 0 to 1000"),
        ("https.hosts = ['https://a.test/']", "no scheme"),
    ] {
        let message = parse(&format!("\n\n{line}\n")).unwrap_err().to_string();
        assert!(message.starts_with("/etc/nw/nearwire.toml, line 3: ") && message.contains(mend), "{message}");
    }
}

#[test]
fn a_setting_without_effect_is_reported() {
    let keyless = parse("agent.serves = ['192.0.2.1']").unwrap();
    assert_eq!(keyless.warnings(), ["agent.serves has no effect without a key in fleet.key_file"]);
}

#[test]
fn a_log_can_be_off_and_a_home_folder_or_a_second_section_is_refused_with_its_mend() {
    for off in ["'off'", "''", "false"] {
        assert_eq!(parse(&format!("log.access = {off}")).unwrap(), Config::default());
    }
    for (text, mend) in [("\nlog.access = '~/log'", "write the whole path"), ("[https]\n[https]", "change it there")] {
        let refusal = parse(text).unwrap_err().to_string();
        assert!(refusal.contains("line 2") && refusal.contains(mend), "{refusal}");
    }
}
