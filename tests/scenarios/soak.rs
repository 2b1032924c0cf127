//! A short run of what `cargo xtask soak` does at length.

use nearwire_lab::{Lab, soak};

#[test]
fn under_fault_after_fault_no_byte_is_wrong_and_only_flows_with_an_excuse_fail() -> anyhow::Result<()> {
    let report = soak::soak(&Lab::shaped(soak::SHAPE)?, 1, 32)?;
    assert!(report.contains("flows: whole") && report.contains("killed"), "{report}");
    Ok(())
}
