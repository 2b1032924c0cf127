//! Where a request carries a right to its content: in a field, or in its URL's signature.

use crate::message::{Request, is, is_any};

/// A field or query parameter whose name contains one of these may carry a credential.
const WORDS: [&str; 12] = [
    "auth",
    "token",
    "secret",
    "session",
    "password",
    "credential",
    "signature",
    "-key",
    "apikey",
    "_key",
    "jwt",
    "art-api",
];

/// Clients send these with every request, and they grant nothing.
const HARMLESS: [&str; 3] = ["npm-auth-type", "npm-session", "x-nuget-session-id"];

/// For each kind of signed URL, the parameters that show it to be one, and the others that belong to the signature.
const SIGNATURES: [(&[&str], &[&str]); 6] = [
    (
        &["X-Amz-Signature", "X-Amz-Credential"],
        &[
            "X-Amz-Algorithm",
            "X-Amz-Date",
            "X-Amz-Expires",
            "X-Amz-SignedHeaders",
            "X-Amz-Security-Token",
            "X-Amz-Content-Sha256",
        ],
    ),
    (&["Signature", "AWSAccessKeyId"], &["Expires", "X-Amz-Security-Token"]),
    (
        &["X-Goog-Signature", "X-Goog-Credential"],
        &["X-Goog-Algorithm", "X-Goog-Date", "X-Goog-Expires", "X-Goog-SignedHeaders"],
    ),
    (&["Signature", "GoogleAccessId"], &["Expires"]),
    // CloudFront
    (&["Signature", "Key-Pair-Id"], &["Expires", "Policy", "Hash-Algorithm"]),
    // Azure
    (
        &["sig", "sv"],
        &[
            "ss", "srt", "sr", "sp", "se", "st", "spr", "sip", "si", "skoid", "sktid", "skt", "ske", "sks", "skv",
            "saoid", "suoid", "scid", "sdd", "ses",
        ],
    ),
];

pub fn is_credential(name: &[u8]) -> bool {
    WORDS
        .iter()
        .any(|word| name.windows(word.len()).any(|part| part[0] | 0x20 == word.as_bytes()[0] | 0x20 && is(part, word)))
        && !is_any(name, &HARMLESS)
}

/// A query parameter's name, and its whole `name=value`.
type Parameter<'a> = (&'a [u8], &'a [u8]);

/// A target's path and parameters.
fn parts(target: &[u8]) -> (&[u8], Vec<Parameter<'_>>) {
    let mut halves = target.splitn(2, |byte| *byte == b'?');
    let path = halves.next().unwrap_or_default();
    let pairs = halves.flat_map(|query| query.split(|byte| *byte == b'&'));
    (path, pairs.map(|pair| (pair.split(|byte| *byte == b'=').next().unwrap_or_default(), pair)).collect())
}

pub fn has_credentials(request: &Request) -> bool {
    request.fields.iter().any(|(name, _)| is_credential(name))
        || parts(request.target()).1.iter().any(|(name, _)| is_credential(name) || is(name, "sig"))
}

/// `target` without the parameters of a signature that we know. All others count, in their order.
pub fn unsigned(target: &[u8]) -> Vec<u8> {
    let (path, mut query) = parts(target);
    let has = |marker: &&str| query.iter().any(|(name, _)| is(name, marker));
    // A URL can have two, one for a CDN and one for the store behind it.
    for (markers, others) in Vec::from_iter(SIGNATURES.iter().filter(|(markers, _)| markers.iter().all(has))) {
        query.retain(|(name, _)| !is_any(name, markers) && !is_any(name, others));
    }
    let pairs: Vec<&[u8]> = query.iter().map(|(_, pair)| *pair).collect();
    if pairs.is_empty() { path.to_vec() } else { [path, b"?", &pairs.join(&b'&')].concat() }
}

/// `request` without the fields that say who sent it, for all that is derived from it and kept.
pub fn anonymous(request: &Request) -> Option<Request> {
    let names =
        request.fields.iter().filter(|(name, _)| is_credential(name)).flat_map(|(name, _)| str::from_utf8(name));
    request.changed(&names.chain(["cookie"]).collect::<Vec<&str>>(), &[])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_parameters_of_a_known_signature_are_left_out() {
        for (query, left) in [
            ("?X-Amz-Algorithm=a&X-Amz-Credential=b&versionId=7&X-Amz-Date=c&X-Amz-Signature=d", "?versionId=7"),
            ("?AWSAccessKeyId=a&Expires=1&Signature=b", ""),
            ("?x-goog-credential=a&x-goog-signature=b&generation=2", "?generation=2"),
            ("?GoogleAccessId=a&Expires=1&Signature=b", ""),
            ("?b=1&Policy=a&Signature=b&Key-Pair-Id=c&a=2", "?b=1&a=2"),
            ("?sv=1&se=2&sr=b&sp=r&snapshot=3&sig=a", "?snapshot=3"),
            ("?X-Amz-Credential=a&X-Amz-Signature=b&Signature=c&Key-Pair-Id=d", ""),
            ("?Expires=1&Signature=b", "?Expires=1&Signature=b"),
            ("?sv=1&se=2&token=a", "?sv=1&se=2&token=a"),
        ] {
            let request = Request::parse(format!("GET /a{query} HTTP/1.1\r\n\r\n").as_bytes()).complete().unwrap();
            assert_eq!(
                (has_credentials(&request), unsigned(request.target())),
                (true, format!("/a{left}").into_bytes())
            );
        }
    }
}
