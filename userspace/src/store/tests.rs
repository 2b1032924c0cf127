mod damage;
mod space;

use std::fs;
use std::os::unix::fs::FileExt;

use super::*;
use crate::chunk::tests::{cut, noise};

const MIB: usize = 1 << 20;

struct Fixture {
    store: Arc<Store>,
    _write_back: WriteBack,
}

impl Fixture {
    fn open(folder: &Path, max_mib: usize) -> Self {
        let (store, _write_back) = Store::open(folder, limits(max_mib)).unwrap();
        Self { store, _write_back }
    }

    fn write(&self, name: u64, content: &Bytes) -> Result<()> {
        let mut writer = self.store.begin_body(Some(content.len() as u64)).ok_or(StoreError::Full)?;
        writer.append(&cut(content))?;
        self.store.put(key(name), description(0), 0, &writer.finish())
    }

    fn body(&self, name: u64) -> Option<Body> {
        self.store.open_body(&self.store.objects(key(name)).unwrap().first()?.pieces[0])
    }

    fn read(&self, name: u64) -> Option<Bytes> {
        read_all(&self.body(name)?).ok()
    }

    /// Waits until the write-back thread has committed all and has nothing more to do.
    fn settle(&self) {
        let mut pending = self.store.pending.lock();
        let mut calm_rounds = 0;
        while calm_rounds < 2 {
            let round = pending.rounds;
            let deleted = self.store.replaced();
            pending.urgent = true;
            self.store.work.notify_one();
            self.store.round_done.wait_while(&mut pending, |pending| pending.rounds == round);
            assert_eq!(pending.failure, None);
            // The write-back thread may have begun its next round, and cleared the flag, before we woke.
            calm_rounds = if pending.urgent || self.store.replaced() != deleted { 0 } else { calm_rounds + 1 };
        }
    }
}

pub fn limits(max_mib: usize) -> config::Store {
    config::Store { max_size: config::Size((max_mib * MIB) as u64), min_free: config::MinFree::Bytes(0) }
}

pub fn key(name: u64) -> CacheKey {
    CacheKey(blake3::hash(&name.to_le_bytes()).into())
}

pub fn description(variant: u8) -> Arc<Description> {
    Arc::new(Description {
        version: Version::draw(),
        variant: Variant([variant; 32]),
        url: "http://files.test/".into(),
        head: Bytes::from_static(b"HTTP/1.1 200 OK\r\n\r\n"),
        length: None,
        has_ranges: true,
        fingerprint: 0,
        access: Access::Public,
        had_cookie: false,
        digest: None,
        changed: 1,
        validated: 2,
        initial_age: 3,
    })
}

fn read_all(body: &Body) -> Result<Bytes> {
    let mut content = Vec::new();
    while (content.len() as u64) < body.len() {
        for span in body.spans(content.len() as u64)? {
            match span {
                Span::Memory(bytes) => content.extend(bytes),
                Span::File(span) => {
                    let mut bytes = vec![0; span.len as usize];
                    span.file().read_exact_at(&mut bytes, span.offset)?;
                    content.extend(bytes);
                }
            }
        }
    }
    Ok(content.into())
}

fn files(folder: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let mut files: Vec<_> = entries.flat_map(|path| if path.is_dir() { files(&path) } else { vec![path] }).collect();
    files.sort();
    files
}

fn disk_use(folder: &Path) -> usize {
    files(folder).iter().filter_map(|file| fs::metadata(file).ok()).map(|file| file.len() as usize).sum()
}

#[test]
fn objects_of_every_size_are_read_back_before_and_after_a_restart() {
    let folder = tempfile::tempdir().unwrap();
    let sizes = [0, 1, 8192, 65_536, 65_537, 9 * MIB];
    let all_there = |store: &Fixture| sizes.iter().all(|&size| store.read(size as u64) == Some(noise(7, size)));
    let store = Fixture::open(folder.path(), 64);
    for &size in sizes.iter() {
        store.write(size as u64, &noise(7, size)).unwrap();
    }
    assert!(all_there(&store));
    drop(store);
    let store = Fixture::open(folder.path(), 64);
    assert!(all_there(&store));
    assert_eq!(store.store.usage().objects, 6);
    assert_eq!(store.store.keys(None, 100).unwrap().len(), 6);
}

#[test]
fn the_start_of_a_growing_body_is_never_taken_for_all_of_it() {
    let folder = tempfile::tempdir().unwrap();
    let store = Fixture::open(folder.path(), 16);
    for (name, size) in [(1, 60_000), (2, MIB)] {
        let content = noise(name, size);
        let chunks = cut(&content);
        let mut writer = store.store.begin_body(None).unwrap();
        writer.append(&chunks[..1]).unwrap();
        assert_eq!(read_all(writer.body()).unwrap(), chunks[0].bytes());
        writer.append(&chunks[1..]).unwrap();
        store.store.put(key(name), description(0), 0, &writer.finish()).unwrap();
        let piece = store.store.objects(key(name)).unwrap()[0].pieces[0];
        assert_eq!(store.store.in_memory(&piece), None);
        assert_eq!(store.read(name).as_ref(), Some(&content));
        assert_eq!(store.store.in_memory(&piece), (size < MIB).then_some(content));
    }
}

#[test]
fn shared_chunks_outlive_the_object_that_brought_them() {
    let folder = tempfile::tempdir().unwrap();
    let store = Fixture::open(folder.path(), 64);
    let first = noise(1, 8 * MIB);
    let second = Bytes::from([b"a new start", &first[..]].concat());
    store.write(1, &first).unwrap();
    store.write(2, &second).unwrap();
    assert!(store.store.packs.size() < (8 * MIB + MIB / 4) as u64);
    store.store.remove(key(1), None).unwrap();
    store.settle();
    assert_eq!((store.read(1), store.read(2)), (None, Some(second)));
    store.store.remove(key(2), None).unwrap();
    store.settle();
    assert!(store.store.packs.size() <= MIB as u64, "only the active pack may stay");
}

#[test]
fn a_replaced_body_stays_whole_for_its_reader() {
    let folder = tempfile::tempdir().unwrap();
    let store = Fixture::open(folder.path(), 32);
    store.write(1, &noise(1, 5 * MIB)).unwrap();
    let reading = store.body(1).unwrap();
    for seed in 2..12 {
        store.write(1, &noise(seed, 5 * MIB)).unwrap();
    }
    store.settle();
    assert_eq!(read_all(&reading).unwrap(), noise(1, 5 * MIB));
    assert_eq!(store.read(1), Some(noise(11, 5 * MIB)));
}

#[test]
fn a_scan_stays_within_the_limit_and_spares_what_is_in_use() {
    let folder = tempfile::tempdir().unwrap();
    let store = Fixture::open(folder.path(), 32);
    for name in 0..8 {
        store.write(name, &noise(name, MIB)).unwrap();
        store.store.touch(key(name));
    }
    for name in 100..200 {
        store.write(name, &noise(name, MIB)).unwrap();
        assert!(disk_use(folder.path()) <= 32 * MIB);
    }
    assert!((0..8).chain(195..200).all(|name| store.read(name) == Some(noise(name, MIB))));
    assert_eq!(store.read(100), None);
}

#[test]
fn whatever_happens_a_key_gives_its_last_content_or_nothing() {
    for seed in 0..4 {
        let folder = tempfile::tempdir().unwrap();
        let mut random = fastrand::Rng::with_seed(seed);
        let mut store = Fixture::open(folder.path(), 16);
        let mut model = std::collections::HashMap::new();
        let mut hits = 0;
        for _ in 0..250 {
            let name = random.u64(0..40);
            // Drawn from few seeds, so that bodies share chunks.
            let parts = [0; 2].map(|_| noise(random.u64(0..120), 400_000).slice(random.usize(0..400_000)..));
            let content = Bytes::from(parts.concat());
            match random.u8(0..40) {
                0 => {
                    drop(store);
                    store = Fixture::open(folder.path(), 16);
                }
                1 | 2 => store.settle(),
                3 | 4 => {
                    store.store.remove(key(name), None).unwrap();
                    model.remove(&name);
                }
                5..=7 => store.store.begin_body(None).unwrap().append(&cut(&content)).unwrap(),
                8..=26 => {
                    store.write(name, &content).unwrap();
                    model.insert(name, content);
                }
                _ => {
                    if let Some(found) = store.read(name) {
                        assert!(model.get(&name) == Some(&found), "seed {seed}");
                        store.store.touch(key(name));
                        hits += 1;
                    }
                }
            }
        }
        assert!(hits > 10);
        store.settle();
        assert!((0..40).filter_map(|name| store.body(name)).all(|body| read_all(&body).is_ok()), "seed {seed}");
        for name in 0..40 {
            store.store.remove(key(name), None).unwrap();
        }
        store.settle();
        let (totals, packs) = store.store.index.edit(|edit| Ok((edit.totals.clone(), edit.packs.clone()))).unwrap();
        let live: u64 = packs.values().map(|pack| pack.live).sum();
        assert_eq!((live, totals.objects, totals.record_bytes, totals.protected_bytes), (0, 0, 0, 0), "seed {seed}");
    }
}

#[test]
fn a_chunk_is_read_only_with_leave() {
    let folder = tempfile::tempdir().unwrap();
    let store = Fixture::open(folder.path(), 16);
    let content = noise(1, 5000);
    store.write(1, &content).unwrap();
    let id = ChunkId::of(&content);
    assert_eq!(store.store.read_chunks([id.locator()].into_iter(), |_, found| *found == id).unwrap(), [Some(content)]);
    assert_eq!(store.store.read_chunks([id.locator()].into_iter(), |_, _| false).unwrap(), [None]);
}

#[test]
fn variants_live_side_by_side_up_to_a_limit() {
    let folder = tempfile::tempdir().unwrap();
    let store = Fixture::open(folder.path(), 16);
    for variant in (0..10).chain([5]) {
        store.store.put(key(1), description(variant), 0, &store.store.begin_body(None).unwrap().finish()).unwrap();
    }
    store.settle();
    let kept: Vec<_> =
        store.store.objects(key(1)).unwrap().iter().map(|object| object.description.variant.0[0]).collect();
    assert_eq!(kept, [5, 9, 8, 7, 6, 4, 3, 2]);
}

#[test]
fn pieces_of_one_version_add_up_and_another_version_replaces_them() {
    let folder = tempfile::tempdir().unwrap();
    let store = Fixture::open(folder.path(), 16);
    let content = noise(1, 1000);
    let version = description(0);
    let put = |description: &Arc<Description>, start: usize, end: usize| {
        let mut writer = store.store.begin_body(None).unwrap();
        writer.append(&cut(&content.slice(start..end))).unwrap();
        store.store.put(key(1), description.clone(), start as u64, &writer.finish()).unwrap();
        store.settle();
        let objects = store.store.objects(key(1)).unwrap();
        objects.iter().flat_map(|object| &object.pieces).map(|piece| (piece.start, piece.end)).collect::<Vec<_>>()
    };
    assert_eq!(put(&version, 100, 200), [(100, 200)]);
    assert_eq!(put(&version, 500, 900), [(100, 200), (500, 900)]);
    assert_eq!(put(&version, 600, 700), [(100, 200), (500, 900)]);
    assert_eq!(put(&version, 0, 300), [(500, 900), (0, 300)]);
    assert_eq!(put(&description(0), 300, 500), [(300, 500)]);
}

#[test]
fn a_newer_store_is_refused_untouched_and_so_is_one_in_use() {
    let folder = tempfile::tempdir().unwrap();
    let store = Fixture::open(folder.path(), 16);
    store.write(1, &noise(1, MIB)).unwrap();
    assert!(matches!(Store::open(folder.path(), limits(1024)), Err(StoreError::InUse(_))));
    drop(store);
    fs::write(folder.path().join("format"), "2\n").unwrap();
    let contents = || files(folder.path()).into_iter().map(|file| (fs::read(&file).unwrap(), file)).collect::<Vec<_>>();
    let before = contents();
    assert!(matches!(Store::open(folder.path(), limits(1024)), Err(StoreError::Newer(_, format)) if format == "2"));
    assert!(before == contents());
}

#[test]
fn a_store_that_is_about_to_be_let_go_of_is_waited_for() {
    let folder = tempfile::tempdir().unwrap();
    let lock = layout::prepare(folder.path()).unwrap();
    std::thread::spawn(move || {
        std::thread::sleep(Duration::from_millis(100));
        drop(lock);
    });
    assert!(Store::open(folder.path(), limits(1024)).is_ok());
}

#[tokio::test(start_paused = true)]
async fn while_the_disk_hangs_nothing_waits_for_it() {
    let folder = tempfile::tempdir().unwrap();
    let fixture = Fixture::open(folder.path(), 16);
    fixture.write(1, &noise(1, 100)).unwrap();
    let store = &fixture.store;
    let (release, hang) = std::sync::mpsc::channel::<()>();
    let hanging = store.off_thread(move |_| Ok(hang.recv()));
    assert!(matches!(tokio::join!(hanging, tokio::time::advance(STUCK_AFTER)).0, Err(StoreError::Stuck)));
    assert!(store.lookup(key(1)).await.is_empty() && store.begin_body(None).is_none());
    assert_eq!(store.usage().failure.as_deref(), Some("the disk does not answer"));

    tokio::time::resume();
    drop(release);
    while store.is_stuck() {
        tokio::task::yield_now().await;
    }
    assert_eq!(store.lookup(key(1)).await.len(), 1);
}

#[test]
fn notes_outlast_objects_and_the_oldest_give_way() {
    let folder = tempfile::tempdir().unwrap();
    let fixture = Fixture::open(folder.path(), 16);
    let has = |name| fixture.store.note(key(name)).unwrap().is_some();
    assert!(!has(1) && fixture.store.put_note(key(9), &[0; MIB]).is_err());
    for name in [1, 2, 1, 3] {
        fixture.store.put_note(key(name), &[0; 100_000]).unwrap();
    }
    for name in 10..40 {
        fixture.write(name, &noise(name, MIB)).unwrap();
    }
    fixture.settle();
    assert_eq!([1, 2, 3].map(has), [true, false, true]);
}
