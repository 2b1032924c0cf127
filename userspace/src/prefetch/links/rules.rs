//! Which links may be fetched before anyone follows them. No I/O.

use url::{Position, Url};

use super::{Kind, Link};

const LONGEST_TARGET: usize = 2048;
/// A GET should change nothing, and with these in its path often does. Separators are left out.
const ENDS_A_SESSION: [&str; 7] = ["logout", "logoff", "signout", "signoff", "abmelden", "deconnexion", "cerrarsesion"];
const ACTS: [&str; 9] =
    ["delete", "destroy", "remove", "unsubscribe", "cancel", "revoke", "confirm", "reboot", "shutdown"];

/// The link that `written` makes, where `base` resolves it, in the document at `document`.
pub fn allowed(document: &Url, base: &Url, written: &str, kind: Kind) -> Option<Link> {
    let url = base.join(written).ok().filter(|_| !written.trim().is_empty())?;
    let target = &url[Position::BeforePath..Position::AfterQuery];
    let is_elsewhere = url.scheme() != document.scheme() || url.origin() != document.origin();
    let has_credentials = !url.username().is_empty() || url.password().is_some();
    let is_itself = target == &document[Position::BeforePath..Position::AfterQuery];
    let letters = target.to_ascii_lowercase().replace("%20", "").replace(|c: char| !c.is_ascii_alphabetic(), "");
    let has_any = |words: &[&str]| words.iter().any(|word| letters.contains(word));
    let may_act =
        kind != Kind::Layer && has_any(&ENDS_A_SESSION) || kind.is_html() && (url.query().is_some() || has_any(&ACTS));
    (!is_elsewhere && !has_credentials && !is_itself && !may_act && target.len() <= LONGEST_TARGET)
        .then(|| Link { target: target.into(), kind })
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
        assert_eq!(
            (target("/a.php?do=logout", Kind::Image), target("/delete.png", Kind::Image).is_some()),
            (None, true)
        );
    }
}
