//! The store when its packs or its index are damaged.

use super::*;

#[test]
fn damaged_bytes_are_never_read_and_a_new_download_heals_them() {
    let flip: fn(&fs::File) = |pack| pack.write_all_at(b"damage", 100_000).unwrap();
    for damage in [flip, |pack| pack.set_len(100_000).unwrap()] {
        let folder = tempfile::tempdir().unwrap();
        let content = noise(1, 3 * MIB);
        Fixture::open(folder.path(), 64).write(1, &content).unwrap();
        damage(&fs::File::options().write(true).open(&files(&folder.path().join("packs"))[0]).unwrap());
        let store = Fixture::open(folder.path(), 64);
        assert!(read_all(&store.body(1).unwrap()).is_err());
        store.write(2, &content).unwrap();
        drop(store);
        let store = Fixture::open(folder.path(), 64);
        assert_eq!((store.read(1), store.read(2)), (Some(content.clone()), Some(content)));
    }
}

#[test]
fn a_damaged_index_is_set_aside() {
    let folder = tempfile::tempdir().unwrap();
    Fixture::open(folder.path(), 16).write(1, &noise(1, MIB)).unwrap();
    fs::write(folder.path().join("index.redb"), noise(2, MIB)).unwrap();
    let store = Fixture::open(folder.path(), 16);
    assert_eq!(fs::read(folder.path().join("index.redb.damaged")).unwrap(), noise(2, MIB));
    assert_eq!(store.read(1), None);
    store.write(1, &noise(3, MIB)).unwrap();
    assert_eq!(store.read(1), Some(noise(3, MIB)));
}

#[test]
fn whatever_changes_in_the_index_no_wrong_byte_is_read_and_the_store_works_again() {
    let model = tempfile::tempdir().unwrap();
    let content = |name| noise(name, 20_000 + name as usize * 3000);
    let store = Fixture::open(model.path(), 16);
    for name in 0..40 {
        store.write(name, &content(name)).unwrap();
    }
    drop(store);
    let mut set_aside = 0;
    let index = fs::read(model.path().join("index.redb")).unwrap();
    let used: Vec<usize> = (0..index.len()).filter(|at| index[*at] != 0).collect();
    for seed in 0..30 {
        let folder = tempfile::tempdir().unwrap();
        let mut random = fastrand::Rng::with_seed(seed);
        let mut index = index.clone();
        fs::create_dir(folder.path().join("packs")).unwrap();
        for file in files(model.path()) {
            fs::copy(&file, folder.path().join(file.strip_prefix(model.path()).unwrap())).unwrap();
        }
        for _ in 0..random.usize(1..8) {
            index[*random.choice(&used).unwrap()] ^= 1 << random.u8(..8);
        }
        fs::write(folder.path().join("index.redb"), index).unwrap();
        let store = Fixture::open(folder.path(), 16);
        for name in 0..40 {
            let object = store.store.objects(key(name)).unwrap_or_default().first().cloned();
            let read = object.and_then(|object| read_all(&store.store.open_body(&object.pieces[0])?).ok());
            assert!(read.is_none_or(|read| read == content(name)), "seed {seed}");
            store.store.touch(key(name));
        }
        drop(store);
        let works = |_| {
            let store = Fixture::open(folder.path(), 16);
            store.store.flush();
            store.write(99, &content(99)).is_ok() && store.read(99) == Some(content(99))
        };
        assert!((0..2).any(works), "seed {seed}");
        set_aside += usize::from(folder.path().join("index.redb.damaged").exists());
    }
    assert!(set_aside > 10, "only {set_aside} were noticed");
}

#[test]
fn an_index_that_is_found_damaged_in_use_is_set_aside_and_its_packs_go() {
    let folder = tempfile::tempdir().unwrap();
    Fixture::open(folder.path(), 16).write(1, &noise(1, 3 * MIB)).unwrap();
    // redb's own checksums are then right, as they seem to be in an index that is too large to check whole.
    let database = redb::Database::open(folder.path().join("index.redb")).unwrap();
    let transaction = database.begin_write().unwrap();
    let mut objects = transaction.open_table(redb::TableDefinition::<[u8; 32], &[u8]>::new("objects")).unwrap();
    let record = objects.remove(key(1).0).unwrap().unwrap().value().to_vec();
    objects.insert(key(3).0, &*record).unwrap();
    drop(objects);
    transaction.commit().unwrap();
    drop(database);
    let store = Fixture::open(folder.path(), 16);
    // A write fails while the index is being replaced, so the write-back thread must be at rest until after ours.
    store.settle();
    assert!(store.store.objects(key(3)).is_err());
    store.write(2, &noise(2, 100)).unwrap();
    store.settle();
    assert_eq!((store.read(1), store.read(2)), (None, Some(noise(2, 100))));
    assert!(store.store.packs.size() < MIB as u64 && folder.path().join("index.redb.damaged").exists());
}

#[test]
fn a_pack_that_another_program_writes_to_is_checked_again() {
    let folder = tempfile::tempdir().unwrap();
    let content = noise(1, MIB);
    let store = Fixture::open(folder.path(), 1024);
    store.write(1, &content).unwrap();
    assert_eq!(store.read(1), Some(content));
    let pack = &files(&folder.path().join("packs"))[0];
    fs::File::options().write(true).open(pack).unwrap().write_all_at(b"damage", 100_000).unwrap();
    assert_eq!(store.read(1), None);
}

#[test]
fn an_index_that_replaces_a_damaged_one_can_be_read_at_once() {
    let folder = tempfile::tempdir().unwrap();
    let (index, ..) = Index::open(folder.path()).unwrap();
    index.set_aside().unwrap();
    assert!(index.objects(&key(1)).unwrap().is_empty() && !index.is_damaged());
}
