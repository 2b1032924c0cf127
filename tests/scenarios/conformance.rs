//! The npm package `http-cache-tests`, through real interception.

use std::collections::BTreeSet;

use anyhow::Result;
use nearwire_lab::Lab;

#[test]
fn http_cache_tests_pass_but_for_the_exceptions_that_the_manual_gives() -> Result<()> {
    let lab = Lab::new(1)?;
    let _server = lab.dc.spawn(
        "env npm_config_protocol=http npm_config_port=80 npm_config_pidfile=node.pid \
         node /usr/share/lab/node_modules/http-cache-tests/server/server.mjs",
    )?;
    lab.dc.wait_for_port(80)?;
    lab.hosts[0].write("conformance.mjs", include_str!("conformance.mjs"))?;
    let report = lab.hosts[0].sh("nearwire run -- node --no-warnings conformance.mjs http://origin.test")?;
    let results: Vec<Vec<&str>> = report.lines().map(|line| line.splitn(3, ' ').collect()).collect();
    let failed = || results.iter().filter(|result| result[0] != "check" && result[2] != "passed");
    failed().for_each(|result| eprintln!("{}", result.join(" ")));

    let manual = std::fs::read_to_string("../docs/conformance.md")?;
    let cells = manual.lines().filter_map(|line| line.strip_prefix("| `")?.split(" | ").next());
    let excepted: BTreeSet<&str> =
        cells.flat_map(|cell| cell.split('`').step_by(2)).filter(|id| !id.is_empty()).collect();
    assert_eq!(failed().map(|result| result[1]).collect::<BTreeSet<&str>>(), excepted);
    for (kind, least_share) in [("required", 0.0), ("optimal", 0.85)] {
        let all = results.iter().filter(|result| result[0] == kind).count();
        let passed = all - failed().filter(|result| result[0] == kind).count();
        assert!(manual.contains(&format!("{passed} of {all} {kind}")), "{passed} of {all} {kind}");
        assert!(passed as f64 >= all as f64 * least_share);
    }
    Ok(())
}
