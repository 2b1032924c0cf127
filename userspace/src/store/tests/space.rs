//! The store as it gives up space.

use super::*;

#[test]
fn a_lower_limit_frees_even_the_pack_that_was_being_written() {
    let folder = tempfile::tempdir().unwrap();
    let fixture = Fixture::open(folder.path(), 4096);
    fixture.write(1, &noise(1, 40 * MIB)).unwrap();
    fixture.store.set_limits(limits(16));
    fixture.settle();
    fixture.write(2, &noise(2, MIB)).unwrap();
    assert!(disk_use(folder.path()) < 16 * MIB);
}

#[test]
fn an_object_whose_pack_is_missing_is_no_longer_listed() {
    let folder = tempfile::tempdir().unwrap();
    let fixture = Fixture::open(folder.path(), 16);
    for name in 1..=2 {
        fixture.write(name, &noise(name, MIB)).unwrap();
    }
    drop(fixture);
    fs::remove_file(&files(&folder.path().join("packs"))[0]).unwrap();
    let fixture = Fixture::open(folder.path(), 16);
    fixture.settle();
    assert_eq!(fixture.store.keys(None, 10).unwrap(), [key(2)]);
}
