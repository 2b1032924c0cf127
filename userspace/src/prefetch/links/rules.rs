//! Which links may be fetched before anyone follows them. No I/O.

use url::{Position, Url};

use super::{Kind, Link};

const MAX_TARGET_LEN: usize = 2048;
/// A longer URL is not resolved, and none is resolved against it.
pub const MAX_URL: usize = 4096;
/// A GET should change nothing, and with these in its path often does. Separators are left out.
const ENDS_A_SESSION: [&str; 7] = ["logout", "logoff", "signout", "signoff", "abmelden", "deconnexion", "cerrarsesion"];
const ACTS: [&str; 9] =
    ["delete", "destroy", "remove", "unsubscribe", "cancel", "revoke", "confirm", "reboot", "shutdown"];

/// Whether a GET of `target` may do something. Files are named for what pages do, so fewer words count there.
pub fn may_act(target: &str, is_page: bool) -> bool {
    let decoded: String =
        url::form_urlencoded::parse(target.as_bytes()).flat_map(|(name, value)| [name, value]).collect();
    let letters =
        decoded.to_lowercase().replace('é', "e").replace('ó', "o").replace(|c: char| !c.is_ascii_alphabetic(), "");
    ENDS_A_SESSION.iter().chain(ACTS.iter().filter(|_| is_page)).any(|word| letters.contains(word))
}

/// The link that `written` makes, where `base` resolves it, in the document at `document`.
pub fn allowed(document: &Url, base: &Url, written: &str, kind: Kind) -> Option<Link> {
    if written.len() > MAX_URL || written.trim().is_empty() {
        return None;
    }
    let url = base.join(written).ok()?;
    let target = &url[Position::BeforePath..Position::AfterQuery];
    let is_elsewhere = url.scheme() != document.scheme() || url.origin() != document.origin();
    let has_credentials = !url.username().is_empty() || url.password().is_some();
    let is_itself = target == &document[Position::BeforePath..Position::AfterQuery];
    if is_elsewhere || has_credentials || is_itself || target.len() > MAX_TARGET_LEN {
        return None;
    }
    let may_act = kind != Kind::Layer && may_act(target, kind.is_html() || url.query().is_some())
        || kind.is_html() && url.query().is_some();
    (!may_act).then(|| Link { target: target.into(), kind })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_is_on_the_same_origin_and_does_nothing_is_allowed() {
        let document = Url::parse("http://a.test/docs/page").unwrap();
        let target = |written, kind| allowed(&document, &document, written, kind).map(|link| link.target);
        assert_eq!(target(" ../a b.html#top ", Kind::Page).as_deref(), Some("/a%20b.html"));
        assert_eq!(target("//A.test:80/a.css?v=2", Kind::Code).as_deref(), Some("/a.css?v=2"));
        for written in [
            "",
            "#top",
            "/a?b",
            "/logout",
            "/user/Log-Out.php",
            "/sign_out",
            "/log%6Fut",
            "/d%C3%A9connexion",
            "/items/7/delete",
            "http://b.test/",
            "//a.test:81/",
            "https://a.test/",
            "http://a.test@b.test/",
            "\\\\b.test/",
            "http://user:word@a.test/",
            "mailto:a@a.test",
            "javascript:a()",
            "blob:http://a.test/a",
        ] {
            assert_eq!(target(written, Kind::Page), None, "{written}");
        }
        assert_eq!(target("/item/delete?id=3", Kind::Image), None);
        assert_eq!(
            (target("/a.php?do=logout", Kind::Image), target("/delete.png", Kind::Image).is_some()),
            (None, true)
        );
    }
}
