//! Each link in the README and the docs leads to a file and a heading that exist.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::Result;
use pulldown_cmark::{Event, Options, Parser, Tag, TagEnd};

pub fn repository() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..")
}

pub fn files_below(folder: &Path, extension: &str) -> Result<Vec<PathBuf>> {
    let mut files = Vec::new();
    for entry in fs::read_dir(folder)? {
        let path = entry?.path();
        if path.is_dir() {
            files.extend(files_below(&path, extension)?);
        } else if path.extension().is_some_and(|found| found == extension) {
            files.push(path);
        }
    }
    Ok(files)
}

#[derive(Default)]
struct Page {
    links: Vec<String>,
    anchors: Vec<String>,
}

impl Page {
    fn read(path: &Path) -> Result<Self> {
        let mut page = Self::default();
        let mut heading = String::new();
        for event in Parser::new_ext(&fs::read_to_string(path)?, Options::ENABLE_TABLES) {
            match event {
                Event::Start(Tag::Link { dest_url, .. } | Tag::Image { dest_url, .. }) => {
                    page.links.push(dest_url.into_string());
                }
                Event::Start(Tag::Heading { .. }) => heading.clear(),
                Event::Text(text) | Event::Code(text) => heading.push_str(&text),
                Event::End(TagEnd::Heading(_)) => page.anchors.push(anchor(&heading)),
                _ => {}
            }
        }
        Ok(page)
    }
}

/// As code forges name a heading.
fn anchor(heading: &str) -> String {
    heading.to_lowercase().replace(' ', "-").replace(|c: char| !c.is_alphanumeric() && !"-_".contains(c), "")
}

fn leads_somewhere(link: &str, from: &Path) -> Result<bool> {
    let (file, heading) = link.split_once('#').unwrap_or((link, ""));
    let target = if file.is_empty() { from.to_owned() } else { from.with_file_name(file) };
    Ok(target.exists() && (heading.is_empty() || Page::read(&target)?.anchors.iter().any(|found| found == heading)))
}

#[test]
fn a_link_to_a_missing_file_or_heading_is_dead() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let page = folder.path().join("a.md");
    fs::write(&page, "## `nearwire run`, again\n")?;
    for (link, is_alive) in [("a.md", true), ("#nearwire-run-again", true), ("a.md#other", false), ("b.md", false)] {
        assert_eq!(leads_somewhere(link, &page)?, is_alive, "{link}");
    }
    Ok(())
}

#[test]
fn no_link_is_dead() -> Result<()> {
    let mut dead: Vec<String> = Vec::new();
    for path in files_below(&repository().join("docs"), "md")?.into_iter().chain([repository().join("README.md")]) {
        for link in Page::read(&path)?.links {
            if !link.contains("://") && !leads_somewhere(&link, &path)? {
                dead.push(format!("{}: {link}", path.display()));
            }
        }
    }
    assert!(dead.is_empty(), "{dead:#?}");
    Ok(())
}
