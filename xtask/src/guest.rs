//! Unpacks qemu and Debian's kernels in `target/guest`, where the tests' guests boot from.
//!
//! Installed, a kernel would change how this machine boots, and qemu would remove a `qemu-utils` of another release.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use nearwire_lab::Kernel;

use crate::machine::{dependencies, extract, has_apt, install, install_libraries, target_dir, update_package_lists};

const QEMU: &str = "qemu-system-x86";
/// Its accelerator module and its firmware. The other modules are never loaded, so their libraries are not needed.
const QEMU_PARTS: [&str; 3] = ["qemu-system-common", "qemu-system-data", "seabios"];

/// Where this fails, as it does on another distribution, only the tests that boot a guest fail.
pub fn equip() {
    let folder = target_dir().join("guest");
    if let Err(error) = unpack_all(&folder) {
        eprintln!("Cannot unpack qemu and the kernels in {}: {error:#}", folder.display());
    }
}

fn unpack_all(folder: &Path) -> Result<()> {
    ensure!(has_apt(), "this needs Debian 12 on amd64");
    install(&["binutils"])?;
    install_libraries(&[QEMU])?;
    unpack_anew(&folder.join("qemu"), || Ok([QEMU].into_iter().chain(QEMU_PARTS).map(str::to_owned).collect()))?;
    for kernel in Kernel::ALL {
        unpack_anew(&folder.join(kernel.meta_package), || Ok(vec![image_package(kernel.meta_package)?]))?;
    }
    Ok(())
}

/// The package that has the kernel. Its name changes with each ABI.
fn image_package(meta_package: &str) -> Result<String> {
    let image = dependencies(&[meta_package])?.into_iter().find(|package| package.starts_with("linux-image-"));
    image.with_context(|| format!("apt knows no kernel for {meta_package}; this needs Debian 12 on amd64"))
}

/// Makes `folder` hold the packages that `wanted` names by apt's lists, unless it has those already.
fn unpack_anew(folder: &Path, wanted: impl Fn() -> Result<Vec<String>>) -> Result<()> {
    let is_unpacked = |package: &String| folder.join(format!("{package}.unpacked")).exists();
    if wanted().is_ok_and(|packages| packages.iter().all(is_unpacked)) {
        return Ok(());
    }
    // Old lists may name a package that the mirror no longer has.
    update_package_lists()?;
    let packages = wanted()?;
    if folder.exists() {
        fs::remove_dir_all(folder)?;
    }
    extract(&packages.iter().map(String::as_str).collect::<Vec<&str>>(), folder)
}
