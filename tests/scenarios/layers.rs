//! Real overlay mounts, and the pages of their lower layers.

use anyhow::Result;
use nearwire_lab::{Lab, MIB, eventually};

#[test]
fn what_was_read_is_resident_before_the_next_read_and_gone_when_no_mount_has_its_layer() -> Result<()> {
    let lab = Lab::new(1)?;
    let host = &lab.hosts[0];
    host.sh("mkdir -p 'base layer/bin' app one two; head -c 64M /dev/urandom >'base layer/bin/large'
        head -c 1M /dev/urandom | tee app/read >app/unread; mkfifo app/pipe; sync
        for file in base*/bin/large app/*read; do dd if=\"$file\" iflag=nocache count=0 status=none; done")?;
    let mut daemon = host.daemon("prefetch.layers = true")?;
    // fincore asks mincore.
    let resident = || -> Result<Vec<u64>> {
        host.sh("fincore -bno RES base*/bin/large app/read app/unread")?
            .lines()
            .map(|line| Ok(line.trim().parse()?))
            .collect()
    };
    let mount = |point: &str, layers: &str| {
        host.sh(&format!("mount -t overlay none {point} -o \"lowerdir=$PWD/app:$PWD/{layers}\""))
    };
    let before = daemon.count("/prefetch/layers/mounted")?;
    mount("one", "base layer")?;
    eventually("the mount is noticed", || Ok(daemon.count("/prefetch/layers/mounted")? == before + 2))?;
    host.sh("cat one/read >/dev/null; dd if=one/bin/large bs=1M skip=40 count=1 status=none >/dev/null; umount one")?;
    eventually("the pages are gone", || Ok(resident()? == [0; 3]))?;

    daemon.stop()?;
    let daemon = host.daemon("prefetch.layers = true")?;
    mount("one", "base layer")?;
    eventually("they are back", || Ok(matches!(resident()?[..], [(MIB..), MIB, 0])))?;
    assert!(resident()?[0] < 32 * MIB, "all of the file was preloaded");
    host.sh("mkdir other")?;
    mount("two", "other")?;
    host.sh("umount one")?;
    eventually("only the shared layer is left", || Ok(resident()? == [0, MIB, 0]))?;
    host.sh("umount two")?;
    eventually("the pages are gone", || Ok(resident()? == [0; 3]))?;
    assert!(daemon.count("/prefetch/layers/preloaded_bytes")? >= 2 * MIB);

    // No unmount meets a mount that is busy.
    host.sh("for n in {1..200}; do mount -t overlay none one -o \"lowerdir=$PWD/app:$PWD/base layer\"; cat one/read >/dev/null; umount one; done")?;
    Ok(())
}
