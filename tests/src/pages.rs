//! A web page with 60 resources, some of which only its style sheets name.

use std::io::Read;

use anyhow::Result;

use crate::{Origin, noise};

/// Words that compress about as a script does.
fn words(seed: &str, size: usize) -> String {
    let mut picks = vec![0; size / 6];
    let _ = noise(seed, size as u64).read_exact(&mut picks);
    picks.iter().map(|pick| format!("{:05x} ", u32::from(*pick) * 4099)).collect()
}

impl Origin {
    /// Publishes `FOLDER/index.html`, with `more` at its end. It has 5 style sheets, which import 5 others of 10 KiB
    /// that name 10 images, and 10 scripts of 15 KiB and 30 more images. An image is 8 KiB that do not compress.
    pub fn publish_page(&self, folder: &str, more: &str) -> Result<()> {
        let put = |name: &str, text: String| self.publish_from(&format!("{folder}/{name}"), text.as_bytes()).map(drop);
        let mut head = String::new();
        let mut body = String::new();
        for n in 0..40 {
            let filler = |kind: &str, size: usize| format!("/* {} */", words(&format!("{folder}{kind}{n}"), size));
            self.publish(&format!("{folder}/{n}.png"), 8192)?;
            if n < 5 {
                put(&format!("{n}.css"), format!("@import 'inner{n}.css';{}", filler("outer", 10_240)))?;
                let rules =
                    [n, n + 5].map(|image| format!("#b{image} {{ height: 9px; background: url({image}.png) }}"));
                put(&format!("inner{n}.css"), rules.concat() + &filler("inner", 10_240))?;
                head += &format!("<link rel=stylesheet href={n}.css>");
            }
            if n < 10 {
                put(&format!("{n}.js"), filler("script", 15_360))?;
                head += &format!("<script src={n}.js></script>");
            }
            body += &if n < 10 { format!("<div id=b{n}></div>") } else { format!("<img src={n}.png>") };
        }
        put("index.html", format!("<!doctype html><link rel=icon href=data:,>{head}<body>{body}{more}"))
    }

    /// The targets that the server has been asked for so far, each with whether that was marked as a prefetch.
    pub fn requests(&self) -> Result<Vec<(String, bool)>> {
        let log = self.log()?;
        let lines = log.lines().filter_map(|line| line.split_once(' ')?.1.split_once(' '));
        Ok(lines
            .filter(|(target, _)| !target.starts_with("/mark-"))
            .map(|(target, purpose)| (target.into(), purpose == "prefetch"))
            .collect())
    }
}
