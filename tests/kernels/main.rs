//! Boots Debian's stock kernels, and tries the kernel programs and the main job on each.
#![cfg(test)]

mod interception;
mod limits;
mod network;
mod verifier;

/// The module's name is what `cargo xtask test kernels` finds.
mod kernels {
    use anyhow::Result;
    use nearwire_lab::{Guest, Kernel};

    use crate::{interception, limits, verifier};

    /// One boot serves all the checks, since it takes longer than they do.
    fn boot_and_check(kernel: Kernel) -> Result<()> {
        let checks = || {
            verifier::every_program_loads_and_leaves_half_of_the_stack()?;
            interception::the_main_job_is_done()
        };
        Guest::test(|| Guest::new(kernel)?.module("veth"), checks)
    }

    #[test]
    fn the_main_job_is_done_on_debian_s_6_1() -> Result<()> {
        boot_and_check(Kernel::DEBIAN_6_1)
    }

    #[test]
    fn the_main_job_is_done_on_debian_s_6_12() -> Result<()> {
        boot_and_check(Kernel::DEBIAN_6_12)
    }

    #[test]
    fn a_command_under_run_reads_the_limits_of_its_job() -> Result<()> {
        Guest::test(|| Guest::new(Kernel::DEBIAN_6_1)?.module("veth"), limits::a_job_keeps_its_limits)
    }

    #[test]
    fn every_program_leaves_half_of_the_stack_on_the_running_kernel() -> Result<()> {
        verifier::every_program_loads_and_leaves_half_of_the_stack()
    }
}
