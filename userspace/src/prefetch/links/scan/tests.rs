use super::Kind::*;
use super::*;
use crate::message::tests::response;

fn links(fields: &str, body: &[u8], step: usize) -> Vec<(String, Kind)> {
    let all = Arc::new(Mutex::new(Vec::new()));
    let found = all.clone();
    let url = Url::parse("http://a.test/v2/app/manifests/latest").unwrap();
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
        assert_eq!(links(&format!("Content-Type: text/html|{field}"), page.as_bytes(), 9), expected(&[("/b", Image)]));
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
    let bomb = zstd::encode_all(&[&vec![b' '; 2 * MAX_BYTES][..], b"<img src=/a>"].concat()[..], 3).unwrap();
    assert_eq!(links("Content-Type: text/html|Content-Encoding: zstd", &bomb, 50), []);
    // Blocks of 64 KiB that are not compressed. The first also gives the window, in one bit.
    let block = |shift: u32, text: &str| {
        [&(0x1_ffff_u32 << shift).to_le_bytes()[..3], text.as_bytes(), &[b' '; 65_524]].concat()
    };
    let brotli =
        [block(4, "<img src=/a>"), block(3, "<p>1234</p> ").repeat(MAX_BYTES >> 15), block(3, "<img src=/b>")].concat();
    assert_eq!(links("Content-Type: text/html|Content-Encoding: br", &brotli, 50_000), expected(&[("/a", Image)]));
    assert_eq!(links("Content-Type: text/css", &[b'('; 200_000], 50_000), []);
    assert_eq!(links("Content-Type: text/html", "<div>".repeat(MAX_BYTES / 4).as_bytes(), 50_000), []);
}

/// How many bytes of a body are read before the rest is passed on unread, and how many reports of links that gives.
struct Work {
    read: usize,
    reports: usize,
    links: usize,
}

fn work(fields: &str, body: &[u8], step: usize) -> Work {
    let reports = Arc::new(Mutex::new(Vec::new()));
    let noted = reports.clone();
    let url = Url::parse("http://a.test/").unwrap();
    let mut tap = scan(&response(200, fields), url, true, Box::new(move |new| noted.lock().push(new.len()))).unwrap();
    let read = body.chunks(step).take_while(|part| tap.write_all(part).is_ok()).map(<[u8]>::len).sum();
    drop(tap);
    let reports = reports.lock();
    Work { read, reports: reports.len(), links: reports.iter().sum() }
}

const HTML: &str = "Content-Type: text/html";

#[test]
fn a_page_with_a_huge_base_is_read_no_further() {
    for base in [500_000, 10_000] {
        let page = format!("<base href=/{}/>{}", "a".repeat(base), "<a href=b>".repeat(100_000));
        let work = work(HTML, page.as_bytes(), 16_384);
        assert!(work.read < base + 2 * 16_384, "{} bytes were read", work.read);
        assert_eq!(work.links, 0);
    }
}

#[test]
fn links_that_are_not_allowed_count_towards_the_limit_too() {
    let long_base = format!("<base href=//b.test/{}/>", "a".repeat(2000));
    for (start, repeated) in [
        (&*long_base, "<a href=b>"),
        (&*long_base, "<p style=a:url(b)>"),
        ("", "<a href=//b.test>"),
        ("", "<base href=//[>"),
        ("", "<p>"),
    ] {
        let page = format!("{start}{}", repeated.repeat(1_500_000 / repeated.len()));
        let read = work(HTML, page.as_bytes(), 16_384).read;
        assert!(read < 500_000, "{read} bytes of {repeated} were read");
    }
    let sheet = format!("{} url(/last)", "url(//b.test)".repeat(100_000));
    assert_eq!(work("Content-Type: text/css", sheet.as_bytes(), 16_384).links, 0);
}

#[test]
fn a_document_with_a_huge_url_is_not_read() {
    let url = Url::parse(&format!("http://a.test/{}/", "a".repeat(60_000))).unwrap();
    assert!(scan(&response(200, HTML), url, true, Box::new(drop)).is_none());
}

#[test]
fn a_huge_token_or_one_that_comes_byte_by_byte_is_given_up() {
    let page = format!("<p title='{}'>", "a".repeat(1_500_000));
    assert!(work(HTML, page.as_bytes(), 16_384).read < 600_000);
    assert!(work(HTML, &page.as_bytes()[..100_000], 1).read < 10_000);
}

#[test]
fn compressed_bytes_that_yield_nothing_are_given_up() {
    let member = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::default()).finish().unwrap();
    let skippable_frame = [0x50, 0x2a, 0x4d, 0x18, 0, 0, 0, 0];
    for (coding, nothing) in [("gzip", &member[..]), ("zstd", &skippable_frame)] {
        let body = nothing.repeat(2 * MAX_BYTES / nothing.len());
        let read = work(&format!("{HTML}|Content-Encoding: {coding}"), &body, 16_384).read;
        assert!(read <= MAX_BYTES, "{read} bytes of {coding} were read");
    }
}

#[test]
fn links_that_come_one_at_a_time_are_all_reported_in_few_batches() {
    let page: String = (1000..3000).map(|number| format!("<img src={number}>")).collect();
    let work = work(HTML, page.as_bytes(), "<img src=1000>".len());
    assert_eq!(work.links, 2000);
    assert!(work.reports < 50, "{} reports", work.reports);
}

#[test]
fn large_inline_data_and_fields_that_are_not_read_cost_a_page_none_of_its_links() {
    let data = "a".repeat(200_000);
    let candidates = "b.png 1x,".repeat(20_000);
    let page = format!("<img src='data:,{data}'><p style='a:url(data:,{data})'><img srcset='{candidates}' src=/a>");
    let fields = format!("{HTML}|Link: {}", "</c>;rel=preload,".repeat(3000));
    assert_eq!(links(&fields, page.as_bytes(), 16_384), expected(&[("/a", Image)]));
}
