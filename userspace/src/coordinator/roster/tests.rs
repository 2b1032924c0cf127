use super::*;
use crate::config::served::tests::served;
use crate::fleet::Load;

const INTERVAL: Duration = Duration::from_secs(10);
const CLIENT: u16 = 0;

fn node(number: u16) -> NodeId {
    NodeId(u128::from(number).to_le_bytes())
}

struct Bench {
    roster: Roster,
    now: Instant,
}

impl Bench {
    /// With a client at the site `office`.
    fn new() -> Self {
        let release = Release { version: "1.10.0".into(), url: Some("https://files.test/".into()) };
        let settings = Settings { interval: INTERVAL, version: release.version.parse().unwrap(), release };
        let mut bench = Self { roster: Roster::new(settings, 1), now: Instant::now() };
        bench.join(CLIENT, "office", &[]);
        bench
    }

    /// A member's address ends in its number.
    fn send(&mut self, number: u16, report: Report) -> Option<Orders> {
        self.roster.report(node(number), [198, 51, (number >> 8) as u8, number as u8].into(), report, self.now)
    }

    fn join(&mut self, number: u16, site: &str, serves: &[&str]) -> Orders {
        let host = format!("h{number}");
        let site = site.into();
        let version = format!("1.{number}.0");
        let addresses = vec![[127, 0, 0, 1].into(), [10, 0, 0, 1].into()];
        let profile =
            Profile { host, site, version, addresses, port: 7420, macs: vec![[2; 6]], serves: served(serves) };
        self.send(number, Report { profile: Some(profile), ..Report::default() }).unwrap()
    }

    fn agents(&self, server: &str) -> Vec<u8> {
        self.roster.advise(node(CLIENT), &[server.parse().unwrap()]).agents[0]
            .iter()
            .map(|agent| agent.node.0[0])
            .collect()
    }

    fn pass(&mut self, time: Duration) {
        self.now += time;
        self.roster.sweep(self.now, 0.0);
    }
}

#[test]
fn five_agents_are_named_by_the_most_specific_range_and_then_the_closest_address() {
    let mut bench = Bench::new();
    for number in [10, 20, 30, 40, 50, 60] {
        bench.join(number, "dc", &["198.51.0.0/16"]);
    }
    bench.join(200, "dc", &["198.51.0.0/24"]);
    bench.join(201, "dc", &["198.51.0.0/24:5432", "192.0.2.0/24"]);
    bench.join(33, "office", &["198.51.0.33"]);
    assert_eq!(bench.agents("198.51.0.33:5432"), [201, 200, 30, 40, 20]);
    assert_eq!(bench.agents("198.51.0.58:80"), [200, 60, 50, 40, 30]);
    assert_eq!(bench.agents("203.0.113.1:80"), [0; 0]);
    let advice = bench.roster.advise(node(CLIENT), &[]);
    assert_eq!((advice.served.len(), advice.others.len()), (4, 7));
    assert_eq!(advice.others[0].addresses, ["198.51.0.201:7420", "10.0.0.1:7420"].map(|text| text.parse().unwrap()));
}

#[test]
fn the_list_grows_while_its_agents_are_loaded_or_silent() {
    let mut bench = Bench::new();
    let edition = (1..=9).map(|number| bench.join(number, "dc", &["198.51.0.0/24"]).edition).last().unwrap();
    let loaded = Report { load: Load { connections: 0.9, ..Load::default() }, ..Report::default() };
    assert_ne!(bench.send(1, loaded).unwrap().edition, edition);
    bench.send(CLIENT, Report { silent: vec![node(2), node(3), node(77)], ..Report::default() });
    assert_eq!(bench.agents("198.51.0.0:80"), [1, 2, 3, 4, 5, 6, 7, 8]);
    for _ in 0..4 {
        bench.pass(INTERVAL);
        for number in 0..=9 {
            assert!(bench.send(number, Report::default()).is_some());
        }
    }
    assert_eq!(bench.agents("198.51.0.0:80"), [1, 2, 3, 4, 5]);
}

#[test]
fn a_member_is_dropped_after_three_missed_reports_or_a_goodbye() {
    let mut bench = Bench::new();
    bench.join(1, "dc", &["192.0.2.0/24"]);
    bench.join(2, "dc", &["192.0.2.0/24"]);
    bench.roster.remove(node(2), "said goodbye");
    let mut members = Vec::new();
    for _ in 0..8 {
        bench.pass(INTERVAL / 2);
        members.push(bench.send(CLIENT, Report::default()).unwrap().members);
    }
    assert_eq!((members, bench.agents("192.0.2.1:80")), (vec![2, 2, 2, 2, 2, 2, 1, 1], vec![]));
    assert!(bench.send(1, Report::default()).is_none() && !bench.roster.sites.contains_key("dc"));
}

#[test]
fn the_interval_stretches_with_the_members_and_with_the_coordinator_s_own_load() {
    let mut bench = Bench::new();
    let intervals: Vec<u32> = (1..10_000).map(|number| bench.join(number, "large", &[]).interval_ms).collect();
    assert_eq!((intervals[4000], intervals[9998]), (10_000, 20_000));
    for (busy, interval) in [(0.9, 160_000), (0.1, 20_000)] {
        for _ in 0..50 {
            bench.roster.sweep(bench.now, busy);
        }
        assert_eq!(bench.send(CLIENT, Report::default()).unwrap().interval_ms, interval);
    }
}

#[test]
fn a_member_is_told_of_its_own_site_until_it_has_found_it_and_of_a_newer_version() {
    let mut bench = Bench::new();
    let older = bench.join(9, "office", &[]);
    let same = bench.join(10, "other", &[]);
    assert_eq!((older.neighbours[0].node, older.neighbours.len(), same.neighbours.len()), (node(CLIENT), 1, 0));
    assert_eq!((older.release, same.release), (Some(bench.roster.settings.release.clone()), None));
    assert_eq!(bench.send(9, Report { peers: 1, ..Report::default() }).unwrap().neighbours, []);
}
