//! Finds the links of HTML, CSS and OCI manifests as their bytes pass, compressed or not.

use std::io::{self, Write};
use std::sync::Arc;

use cssparser::{ParseError, Parser, ParserInput, Token};
use lol_html::send::{Element, HtmlRewriter, Settings};
use lol_html::{MemorySettings, element, text};
use parking_lot::Mutex;
use serde::Deserialize;
use url::Url;

use super::rules::allowed;
use super::{Kind, Link};
use crate::cache::Tap;
use crate::message::Response;

/// No more of a document is read, after decompression.
const LONGEST: usize = 2 << 20;
const MOST_LINKS: usize = 2048;
const DEEPEST_CSS: usize = 16;

/// Is given links in the order of the document, a few at a time.
pub type Found = Box<dyn FnMut(Vec<Link>) + Send>;

/// What it writes is dropped.
type Html = HtmlRewriter<'static, fn(&[u8])>;

struct Links {
    document: Url,
    base: Option<Url>,
    follows_pages: bool,
    /// The text of the present style sheet, or of a manifest.
    text: Vec<u8>,
    new: Vec<Link>,
    count: usize,
}

impl Links {
    fn add(&mut self, written: &str, kind: Kind) {
        if self.count < MOST_LINKS && (self.follows_pages || kind != Kind::Page) {
            let link = allowed(&self.document, self.base.as_ref().unwrap_or(&self.document), written, kind);
            self.count += usize::from(link.is_some());
            self.new.extend(link);
        }
    }

    fn element(&mut self, element: &Element<'_, '_>) {
        let value =
            |name: &str| element.get_attribute(name).map(|raw| html_escape::decode_html_entities(&raw).into_owned());
        let relations = value("rel").unwrap_or_default().to_ascii_lowercase();
        let is = |any: &[&str]| relations.split_ascii_whitespace().any(|relation| any.contains(&relation));
        let has = |any: &[&str]| any.iter().any(|name| element.has_attribute(name));
        let link = match &*element.tag_name() {
            _ if is(&["nofollow"]) => None,
            "base" => {
                self.base = self.base.take().or_else(|| self.document.join(&value("href")?).ok());
                None
            }
            "meta" if value("name").is_some_and(|name| name.eq_ignore_ascii_case("robots")) => {
                self.follows_pages &= !forbids_following(value("content").unwrap_or_default().as_bytes());
                None
            }
            "link" if is(&["stylesheet", "modulepreload"]) && !is(&["alternate"]) => Some(("href", Kind::Code)),
            "link" if is(&["preload"]) && matches!(value("as").as_deref(), Some("style" | "script")) => {
                Some(("href", Kind::Code))
            }
            "link" if is(&["preload", "icon"]) => Some(("href", Kind::Image)),
            "link" if is(&["next", "prefetch"]) => Some(("href", Kind::Page)),
            "script" => Some(("src", Kind::Code)),
            "img" => Some(("src", Kind::Image)),
            "video" => Some(("poster", Kind::Image)),
            "iframe" | "frame" => Some(("src", Kind::Frame)),
            // Scripts turn such a link into a request that changes something.
            "a" | "area" if !has(&["download", "data-method", "data-turbo-method", "data-confirm"]) => {
                Some(("href", Kind::Page))
            }
            _ => None,
        };
        if let Some((written, kind)) = link.and_then(|(attribute, kind)| Some((value(attribute)?, kind))) {
            self.add(&written, kind);
        }
        value("style").inspect(|style| self.style(style));
    }

    fn style(&mut self, text: &str) {
        self.tokens(&mut Parser::new(&mut ParserInput::new(text)), None, 0);
    }

    /// `strings` is what a bare string is a link to, if it is one.
    fn tokens(&mut self, parser: &mut Parser<'_, '_>, strings: Option<Kind>, depth: usize) {
        let mut is_import = false;
        while let Ok(token) = parser.next().cloned() {
            let kind = if std::mem::take(&mut is_import) { Some(Kind::Code) } else { None };
            match token {
                Token::AtKeyword(name) => is_import = name.eq_ignore_ascii_case("import"),
                Token::UnquotedUrl(written) => self.add(&written, kind.unwrap_or(Kind::Image)),
                Token::QuotedString(written) => kind.or(strings).into_iter().for_each(|kind| self.add(&written, kind)),
                Token::Function(_) | Token::CurlyBracketBlock | Token::ParenthesisBlock if depth < DEEPEST_CSS => {
                    let is_url = matches!(&token, Token::Function(name) if name.eq_ignore_ascii_case("url"));
                    let _ = parser.parse_nested_block(|inner| {
                        self.tokens(inner, is_url.then_some(kind.unwrap_or(Kind::Image)), depth + 1);
                        Ok::<(), ParseError<'_, ()>>(())
                    });
                }
                _ => {}
            }
        }
    }

    fn end_style(&mut self) {
        let text = std::mem::take(&mut self.text);
        self.style(&String::from_utf8_lossy(&text));
    }

    fn end_manifest(&mut self) {
        #[derive(Deserialize)]
        struct Manifest {
            config: Blob,
            layers: Vec<Blob>,
        }
        #[derive(Deserialize)]
        struct Blob {
            digest: String,
        }
        let Ok(Manifest { config, layers }) = serde_json::from_slice(&self.text) else { return };
        let is_digest = |digest: &String| {
            digest
                .split_once(':')
                .is_some_and(|(name, digits)| [name, digits].concat().chars().all(|c| c.is_ascii_alphanumeric()))
        };
        for digest in [config].into_iter().chain(layers).map(|blob| blob.digest).filter(is_digest) {
            self.add(&format!("../blobs/{digest}"), Kind::Layer);
        }
    }
}

fn forbids_following(directives: &[u8]) -> bool {
    let mut words = directives.split(|byte| !byte.is_ascii_alphabetic());
    words.any(|word| crate::message::is_any(word, &["nofollow", "none"]))
}

/// Takes the text of a document.
struct Document {
    kind: Kind,
    links: Arc<Mutex<Links>>,
    html: Option<Html>,
    left: usize,
    found: Found,
}

impl Document {
    fn report(&mut self) {
        let new = std::mem::take(&mut self.links.lock().new);
        if !new.is_empty() {
            (self.found)(new);
        }
    }
}

impl Write for Document {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        // Brotli's decoder would try again for ever if it were told that nothing was taken.
        if self.left == 0 {
            return Err(io::ErrorKind::WriteZero.into());
        }
        let bytes = &bytes[..bytes.len().min(self.left)];
        self.left -= bytes.len();
        match &mut self.html {
            // A parser that has failed must not be given more.
            Some(html) => self.left *= usize::from(html.write(bytes).is_ok()),
            None => self.links.lock().text.extend_from_slice(bytes),
        }
        self.report();
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Drop for Document {
    fn drop(&mut self) {
        if self.kind == Kind::Manifest {
            self.links.lock().end_manifest()
        } else {
            self.links.lock().end_style()
        }
        self.report();
    }
}

fn html_parser(links: &Arc<Mutex<Links>>) -> Html {
    let (for_elements, for_styles) = (links.clone(), links.clone());
    let settings = Settings::new_send()
        .with_strict(false)
        .with_memory_settings(MemorySettings::new().with_max_allowed_memory_usage(LONGEST))
        .append_element_content_handler(element!("*", move |element: &mut Element<'_, '_>| {
            for_elements.lock().element(element);
            Ok(())
        }))
        .append_element_content_handler(text!("style", move |text| {
            let mut links = for_styles.lock();
            links.text.extend_from_slice(text.as_str().as_bytes());
            if text.last_in_text_node() {
                links.end_style();
            }
            Ok(())
        }));
    HtmlRewriter::new(settings, |_| {})
}

/// A decompressor passes on what it has after each write, and not only when its buffer is full.
struct Prompt<W>(W);

impl<W: Write> Write for Prompt<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.write(bytes).and_then(|taken| self.0.flush().map(|()| taken))
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}

/// Reads the body of `response`, which came from `url`, if that is a document.
pub fn scan(response: &Response, url: Url, follows_pages: bool, found: Found) -> Option<Tap> {
    let (kind, follows_pages) =
        (Kind::of(response)?, follows_pages && !response.fields.all("x-robots-tag").any(forbids_following));
    let links = Arc::new(Mutex::new(Links {
        document: url,
        base: None,
        follows_pages,
        text: Vec::new(),
        new: Vec::new(),
        count: 0,
    }));
    let document =
        Document { kind, html: (kind == Kind::Page).then(|| html_parser(&links)), links, left: LONGEST, found };
    let codings: Vec<u8> = response.fields.list("content-encoding").flatten().map(u8::to_ascii_lowercase).collect();
    Some(match &codings[..] {
        b"" | b"identity" => Box::new(document),
        b"gzip" | b"x-gzip" => Box::new(Prompt(flate2::write::MultiGzDecoder::new(document))),
        b"deflate" => Box::new(Prompt(flate2::write::ZlibDecoder::new(document))),
        b"br" => {
            let mut decoder = brotli_decompressor::DecompressorWriter::new(document, 16 * 1024);
            decoder.set_parameter(brotli_decompressor::BrotliDecoderParameter::BROTLI_DECODER_PARAM_LARGE_WINDOW, 0);
            Box::new(decoder)
        }
        b"zstd" => {
            let mut decoder = zstd::stream::write::Decoder::new(document).ok()?;
            decoder.window_log_max(23).ok()?;
            Box::new(Prompt(decoder))
        }
        _ => return None,
    })
}

#[cfg(test)]
mod tests {
    use super::Kind::*;
    use super::*;
    use crate::message::tests::response;

    fn links(fields: &str, body: &[u8], step: usize) -> Vec<(String, Kind)> {
        let all = Arc::new(Mutex::new(Vec::new()));
        let (found, url) = (all.clone(), Url::parse("http://a.test/v2/app/manifests/latest").unwrap());
        let mut tap = scan(&response(200, fields), url, true, Box::new(move |new| found.lock().extend(new))).unwrap();
        let _ = body.chunks(step).try_for_each(|part| tap.write_all(part));
        drop(tap);
        all.lock().iter().map(|link| (link.target.clone(), link.kind)).collect()
    }

    fn expected(links: &[(&str, Kind)]) -> Vec<(String, Kind)> {
        links.iter().map(|(target, kind)| (target.to_string(), *kind)).collect()
    }

    #[test]
    fn html_gives_the_same_links_however_it_is_split_or_compressed() {
        let page = br#"<!doctype html><BASE href="/d/"><link rel="StyleSheet" href=a.css><style>p { background: url( 'b.png' ) }</style>
            <!-- <img src=no.png> --><script src="c.js?a=1&amp;b=2">"<img src=no.png>"</script><p style="x: url(d.png)">
            <a href=e>e</a><a rel="external nofollow" href=no>.</a><a download href=no>.</a><a href="//b.test/">.</a><iframe src=f></iframe>"#;
        let all = [
            ("/d/a.css", Code),
            ("/d/b.png", Image),
            ("/d/c.js?a=1&b=2", Code),
            ("/d/d.png", Image),
            ("/d/e", Page),
            ("/d/f", Frame),
        ];
        let mut gzip = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::default());
        gzip.write_all(page).unwrap();
        // Brotli's own form of bytes that are not compressed: one such block, and an empty last one.
        let brotli = [&((page.len() as u32 - 1) << 4 | 1 << 20).to_le_bytes()[..3], page, &[3]].concat();
        let codings = [
            ("identity", page.to_vec()),
            ("GZIP", gzip.finish().unwrap()),
            ("zstd", zstd::encode_all(&page[..], 3).unwrap()),
            ("br", brotli),
        ];
        for ((coding, body), step) in codings.iter().flat_map(|coding| [(coding, 1), (coding, 1000)]) {
            assert_eq!(
                links(&format!("Content-Type: text/html; charset=utf-8|Content-Encoding: {coding}"), body, step),
                expected(&all),
                "{coding}"
            );
        }
    }

    #[test]
    fn a_page_can_forbid_following_and_still_has_its_images() {
        for (field, meta) in [("X-Robots-Tag: noindex, nofollow", ""), ("A: b", "<meta name=ROBOTS content=none>")] {
            let page = format!("{meta}<a href=/a></a><img src=/b>");
            assert_eq!(
                links(&format!("Content-Type: text/html|{field}"), page.as_bytes(), 9),
                expected(&[("/b", Image)])
            );
        }
    }

    #[test]
    fn css_and_manifests_have_links_too() {
        let sheet = br#"@import "/a"; @IMPORT url("/b"); /* url(/no) */ @media (a) { p { content: "/no"; src: url(/c) format("no") } }"#;
        assert_eq!(links("Content-Type: text/css", sheet, 7), expected(&[("/a", Code), ("/b", Code), ("/c", Image)]));
        let manifest =
            br#"{"config": {"digest": "sha256:aa"}, "layers": [{"digest": "sha256:bb"}, {"digest": "a:../../b"}]}"#;
        assert_eq!(
            links("Content-Type: application/vnd.oci.image.manifest.v1+json", manifest, 7),
            expected(&[("/v2/app/blobs/sha256:aa", Layer), ("/v2/app/blobs/sha256:bb", Layer)])
        );
    }

    #[test]
    fn a_document_that_is_endless_or_nested_without_end_is_given_up() {
        let bomb = zstd::encode_all(&[&vec![b' '; 2 * LONGEST][..], b"<img src=/a>"].concat()[..], 3).unwrap();
        assert_eq!(links("Content-Type: text/html|Content-Encoding: zstd", &bomb, 50), []);
        // Blocks of 64 KiB that are not compressed. The first also gives the window, in one bit.
        let block = |shift: u32, text: &str| {
            [&(0x1_ffff_u32 << shift).to_le_bytes()[..3], text.as_bytes(), &[b' '; 65_524]].concat()
        };
        let brotli =
            [block(4, "<img src=/a>"), block(3, "<p>1234</p> ").repeat(LONGEST >> 15), block(3, "<img src=/b>")]
                .concat();
        assert_eq!(links("Content-Type: text/html|Content-Encoding: br", &brotli, 50_000), expected(&[("/a", Image)]));
        assert_eq!(links("Content-Type: text/css", &[b'('; 200_000], 50_000), []);
        assert_eq!(links("Content-Type: text/html", "<div>".repeat(LONGEST / 4).as_bytes(), 50_000), []);
    }
}
