use std::fs;
use std::path::{Path, PathBuf};

use super::*;

fn inputs(folder: &str) -> Vec<(PathBuf, Vec<u8>)> {
    let files = fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(folder)).unwrap();
    let mut inputs: Vec<_> =
        files.map(|file| file.unwrap().path()).map(|path| (path.clone(), fs::read(path).unwrap())).collect();
    inputs.sort();
    inputs
}

fn targets() -> Vec<String> {
    inputs("fuzz/targets").iter().map(|(path, _)| path.file_stem().unwrap().to_str().unwrap().into()).collect()
}

fn seeds(target: &str) -> Vec<(PathBuf, Vec<u8>)> {
    let is_recorded = ["messages", "frames", "records"].contains(&target);
    inputs(&if is_recorded { format!("tests/fixtures/format-1/{target}") } else { format!("fuzz/seeds/{target}") })
}

#[test]
fn all_that_was_recorded_of_format_1_and_every_seed_is_well_formed() {
    for target in &targets() {
        assert!(!seeds(target).is_empty());
        for (path, input) in seeds(target).iter() {
            assert!(fuzz(target, input), "{}", path.display());
        }
    }
    let recorded = seeds("messages");
    for (route, _) in routes() {
        assert!(recorded.iter().any(|(_, input)| parts(input)[0] == route.as_bytes()), "{route} is not recorded");
    }
}

#[test]
fn no_finding_and_no_mutation_of_a_seed_makes_us_panic() {
    for (path, input) in inputs("fuzz/findings") {
        fuzz(path.file_name().unwrap().to_str().unwrap().split('-').next().unwrap(), &input);
    }
    for target in &targets() {
        let seeds = seeds(target);
        let mut random = fastrand::Rng::with_seed(1);
        let accepted = (0..2000).filter(|_| {
            let mut input = random.choice(&seeds).unwrap().1.clone();
            for _ in 0..random.usize(1..4) {
                let at = random.usize(..input.len());
                match random.u8(..3) {
                    0 => input[at] = random.u8(..),
                    1 => drop(input.splice(at..=at, *b"\xff\xff\xff\xff\xff\xff\xff\xff\xff\x01")),
                    _ => input.truncate(at + 1),
                }
            }
            fuzz(target, &input)
        });
        let accepted = accepted.count();
        assert!((20..2000).contains(&accepted), "{target} took {accepted}");
    }
}
