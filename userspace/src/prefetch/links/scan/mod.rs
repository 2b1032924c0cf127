//! Finds the links of HTML, CSS and OCI manifests as their bytes pass, compressed or not.
//!
//! A server chooses the document, so each kind of work on it has a limit. What lies beyond a limit passes unread.

use std::io::{self, Write};
use std::sync::Arc;

use cssparser::{ParseError, Parser, ParserInput, Token};
use lol_html::send::{Element, HtmlRewriter, Settings};
use lol_html::{MemorySettings, element, text};
use parking_lot::Mutex;
use serde::Deserialize;
use url::Url;

use super::rules::{MAX_URL, allowed};
use super::{Kind, Link};
use crate::cache::Tap;
use crate::message::Response;

/// It holds both before and after decompression.
const MAX_BYTES: usize = 2 << 20;
/// The pieces in which a body arrives. The parser moves an unfinished tag in memory for each.
const MAX_WRITES: usize = 8192;
/// What the parser holds of an unfinished tag and of open elements.
const MAX_PARSER_MEMORY: usize = 512 << 10;
const MAX_ELEMENTS: usize = 65_536;
/// The URLs that are resolved, and those among them that may be fetched.
const MAX_URLS: usize = 8192;
const MAX_LINKS: usize = 2048;
const MAX_CSS_DEPTH: usize = 16;
/// Each report has the queue rebuilt. After this many, links wait until they are a quarter more.
const PROMPT_REPORTS: usize = 16;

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
    urls: usize,
    elements: usize,
}

impl Links {
    fn is_at_limit(&self) -> bool {
        let has_huge_base = self.base.as_ref().is_some_and(|base| base.as_str().len() > MAX_URL);
        has_huge_base || self.count >= MAX_LINKS || self.urls >= MAX_URLS || self.elements > MAX_ELEMENTS
    }

    fn add(&mut self, written: &str, kind: Kind) {
        if !self.is_at_limit() && (self.follows_pages || kind != Kind::Page) {
            self.urls += 1;
            let link = allowed(&self.document, self.base.as_ref().unwrap_or(&self.document), written, kind);
            self.count += usize::from(link.is_some());
            self.new.extend(link);
        }
    }

    fn element(&mut self, element: &Element<'_, '_>) {
        self.elements += 1;
        let value =
            |name: &str| element.get_attribute(name).map(|raw| html_escape::decode_html_entities(&raw).into_owned());
        let relations = value("rel").unwrap_or_default().to_ascii_lowercase();
        let is = |any: &[&str]| relations.split_ascii_whitespace().any(|relation| any.contains(&relation));
        let has = |any: &[&str]| any.iter().any(|name| element.has_attribute(name));
        let link = match &*element.tag_name() {
            _ if is(&["nofollow"]) => None,
            "base" => {
                self.urls += 1;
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
        while !self.is_at_limit()
            && let Ok(token) = parser.next().cloned()
        {
            let kind = if std::mem::take(&mut is_import) { Some(Kind::Code) } else { None };
            match token {
                Token::AtKeyword(name) => is_import = name.eq_ignore_ascii_case("import"),
                Token::UnquotedUrl(written) => self.add(&written, kind.unwrap_or(Kind::Image)),
                Token::QuotedString(written) => {
                    if let Some(kind) = kind.or(strings) {
                        self.add(&written, kind);
                    }
                }
                Token::Function(_) | Token::CurlyBracketBlock | Token::ParenthesisBlock if depth < MAX_CSS_DEPTH => {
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
    reports: usize,
}

impl Document {
    fn is_report_due(&self) -> bool {
        let links = self.links.lock();
        self.reports < PROMPT_REPORTS || 5 * links.new.len() >= links.count
    }

    fn report(&mut self) {
        let new = std::mem::take(&mut self.links.lock().new);
        if !new.is_empty() {
            self.reports += 1;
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
        if self.is_report_due() {
            self.report();
        }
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
    let for_elements = links.clone();
    let for_styles = links.clone();
    let settings = Settings::new_send()
        .with_strict(false)
        .with_memory_settings(MemorySettings::new().with_max_allowed_memory_usage(MAX_PARSER_MEMORY))
        .append_element_content_handler(element!("*", move |element: &mut Element<'_, '_>| {
            let mut links = for_elements.lock();
            links.element(element);
            if links.is_at_limit() { Err("the page is at a limit".into()) } else { Ok(()) }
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

/// Limits the body as it arrives, since any amount of compressed input may yield nothing.
struct Limited {
    decoder: Tap,
    bytes_left: usize,
    writes_left: usize,
}

impl Write for Limited {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.bytes_left == 0 || self.writes_left == 0 {
            return Err(io::ErrorKind::WriteZero.into());
        }
        let bytes = &bytes[..bytes.len().min(self.bytes_left)];
        self.bytes_left -= bytes.len();
        self.writes_left -= 1;
        self.decoder.write_all(bytes).map(|()| bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.decoder.flush()
    }
}

/// Reads the body of `response`, which came from `url`, if that is a document.
pub fn scan(response: &Response, url: Url, follows_pages: bool, found: Found) -> Option<Tap> {
    let kind = Kind::of(response).filter(|_| url.as_str().len() <= MAX_URL)?;
    let follows_pages = follows_pages && !response.fields.all("x-robots-tag").any(forbids_following);
    let links = Arc::new(Mutex::new(Links {
        document: url,
        base: None,
        follows_pages,
        text: Vec::new(),
        new: Vec::new(),
        count: 0,
        urls: 0,
        elements: 0,
    }));
    let html = (kind == Kind::Page).then(|| html_parser(&links));
    let decoder = decoder(response, Document { kind, html, links, left: MAX_BYTES, found, reports: 0 })?;
    Some(Box::new(Limited { decoder, bytes_left: MAX_BYTES, writes_left: MAX_WRITES }))
}

fn decoder(response: &Response, document: Document) -> Option<Tap> {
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
mod tests;
