//! The npm package `http-cache-tests`, through real interception, with and without guessed lifetimes.

use std::collections::BTreeSet;

use anyhow::Result;
use nearwire_lab::Lab;

struct Outcome {
    kind: String,
    id: String,
    has_passed: bool,
}

fn run_suite(guess_lifetime: &str) -> Result<Vec<Outcome>> {
    let lab = Lab::new(1)?;
    let _server = lab.dc.spawn(
        "env npm_config_protocol=http npm_config_port=80 npm_config_pidfile=node.pid \
         node /usr/share/lab/node_modules/http-cache-tests/server/server.mjs",
    )?;
    lab.dc.wait_for_port(80)?;
    lab.hosts[0].configure(&format!("cache.guess_lifetime = '{guess_lifetime}'"))?;
    lab.hosts[0].write("conformance.mjs", include_str!("conformance.mjs"))?;
    let report = lab.hosts[0].sh("nearwire run -- node --no-warnings conformance.mjs http://origin.test")?;
    for line in report.lines().filter(|line| !line.ends_with(" passed")) {
        eprintln!("{line}");
    }
    let outcome = |line: &str| {
        let words: Vec<&str> = line.splitn(3, ' ').collect();
        Outcome { kind: words[0].into(), id: words[1].into(), has_passed: words[2] == "passed" }
    };
    Ok(report.lines().map(outcome).filter(|outcome| outcome.kind != "check").collect())
}

/// Requires the exceptions in the tables of `exceptions`, and a row for this setting with its figures in `manual`.
fn check(guess_lifetime: &str, manual: &str, exceptions: &str) -> Result<()> {
    let outcomes = run_suite(guess_lifetime)?;
    let cells = exceptions.lines().filter_map(|line| line.strip_prefix("| `")?.split(" | ").next());
    let excepted: BTreeSet<&str> =
        cells.flat_map(|cell| cell.split('`').step_by(2)).filter(|id| !id.is_empty()).collect();
    let failed = outcomes.iter().filter(|outcome| !outcome.has_passed).map(|outcome| outcome.id.as_str());
    assert_eq!(failed.collect::<BTreeSet<&str>>(), excepted);

    let [required, optimal] = ["required", "optimal"].map(|kind| {
        let all = || outcomes.iter().filter(|outcome| outcome.kind == kind);
        format!("{} of {}", all().filter(|outcome| outcome.has_passed).count(), all().count())
    });
    let row = format!("\"{guess_lifetime}\"` | {required} | {optimal} |");
    assert!(manual.contains(&row), "the manual lacks {row}");
    Ok(())
}

#[test]
fn http_cache_tests_pass_but_for_the_exceptions_that_the_manual_gives() -> Result<()> {
    let manual = std::fs::read_to_string("../docs/conformance.md")?;
    check("0s", &manual, manual.split_once("## Required").unwrap().1)
}

#[test]
fn with_guessed_lifetimes_the_tests_of_those_pass_too() -> Result<()> {
    let manual = std::fs::read_to_string("../docs/conformance.md")?;
    let exceptions = manual.split_once("## Required").unwrap().1;
    check("1h", &manual, exceptions.split_once("## Without guesses").unwrap().0)
}
