//! Taking our secrets out of other people's words. An upstream's error may quote the URL or the
//! headers that it was sent, and whoever reads that error may not know them.

use std::borrow::Cow;

use base64::Engine;
use base64::prelude::{BASE64_STANDARD, BASE64_STANDARD_NO_PAD};
use percent_encoding::{NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use serde_json::Value;

use crate::{HttpUrl, parse_http_url};

const HIDDEN: &str = "[hidden]";
/// A shorter header value is too likely to be an ordinary word.
const SHORTEST_VALUE: usize = 6;
/// In a URL, a run of letters that is shorter than this is a name rather than a key.
const LONGEST_WORD: usize = 12;
/// A word that shares this many characters in a row with a secret gives part of it away.
const TRACE: usize = 6;
/// Nobody writes a word this long, so it may be a secret in some encoding.
const OPAQUE: usize = 24;

/// What was sent to one party, in lower case.
#[derive(Clone, Default)]
pub struct Secrets {
    /// What cannot stand in a text by chance, in each usual encoding.
    quotes: Vec<String>,
    /// Every part, however short or ordinary.
    parts: Vec<String>,
}

impl Secrets {
    pub fn is_empty(&self) -> bool {
        self.quotes.is_empty()
    }

    /// Some services take their key in the path or the query.
    pub fn add_url(&mut self, url: &str) {
        let Some(url) = parse_http_url(url) else { return };
        let segments = url.path().split('/').filter(|segment| !HttpUrl::is_usual_segment(segment));
        let pairs = url.query().into_iter().flat_map(|query| query.split('&'));
        let values = pairs.map(|pair| pair.split_once('=').map_or(pair, |(_, value)| value));
        for part in segments.clone().chain(values) {
            let is_word = part.len() < LONGEST_WORD && part.bytes().all(|byte| byte.is_ascii_lowercase());
            self.add_part(part, !is_word && part.len() >= 4);
        }
        for whole in segments.take(1).map(|_| url.path()).chain(url.query()) {
            self.add_quote(whole);
        }
    }

    /// A header's value, a token or a client secret.
    pub fn add(&mut self, value: &str) {
        let (scheme, credentials) = value.split_once(' ').unwrap_or_default();
        let is_scheme = |name: &str| scheme.eq_ignore_ascii_case(name);
        let value = if is_scheme("bearer") || is_scheme("basic") { credentials } else { value };
        let decoded = BASE64_STANDARD.decode(value).ok().filter(|_| is_scheme("basic")).unwrap_or_default();
        let decoded = String::from_utf8_lossy(&decoded);
        let pieces =
            [value, &decoded].into_iter().flat_map(|text| text.split([' ', ',', ';', ':', '=', '"']));
        for part in pieces.chain([value]) {
            self.add_part(part, part.len() >= SHORTEST_VALUE);
        }
    }

    fn add_part(&mut self, part: &str, is_distinct: bool) {
        self.parts.push(percent_decode_str(part).decode_utf8_lossy().to_ascii_lowercase());
        // A protocol's revision is a date, and clients need those that an error lists.
        let is_date = part.len() == 10 && chrono::NaiveDate::parse_from_str(part, "%Y-%m-%d").is_ok();
        if is_distinct && !is_date {
            self.add_quote(part);
        }
    }

    fn add_quote(&mut self, text: &str) {
        let decoded = percent_decode_str(text).decode_utf8_lossy();
        let spellings = [
            text.to_owned(),
            utf8_percent_encode(&decoded, NON_ALPHANUMERIC).to_string(),
            url::form_urlencoded::byte_serialize(decoded.as_bytes()).collect(),
            BASE64_STANDARD_NO_PAD.encode(&*decoded),
            hex::encode(&*decoded),
            decoded.into_owned(),
        ];
        self.quotes
            .extend(spellings.iter().filter(|_| !text.is_empty()).map(|text| text.to_ascii_lowercase()));
        // The longest first, so that hiding a part leaves nothing of the whole.
        self.quotes.sort_unstable_by(|a, b| (b.len(), a).cmp(&(a.len(), b)));
        self.quotes.dedup();
    }

    /// Hides whole secrets only, for text that must otherwise stay as it is.
    pub fn hide<'a>(&self, text: &'a str) -> Cow<'a, str> {
        if self.is_empty() {
            return text.into();
        }
        let (mut text, mut lower) = (Cow::Borrowed(text), text.to_ascii_lowercase());
        for quote in &self.quotes {
            let (mut kept, mut end) = (String::new(), 0);
            for (at, _) in lower.match_indices(quote) {
                kept.extend([&text[end..at], HIDDEN]);
                end = at + quote.len();
            }
            if end > 0 {
                text = (kept + &text[end..]).into();
                lower = text.to_ascii_lowercase();
            }
        }
        text
    }

    /// The same for each string of a document. True if there was anything to hide.
    pub fn hide_in(&self, value: &mut Value) -> bool {
        let any = |found, value| self.hide_in(value) || found;
        match value {
            Value::String(text) => match self.hide(text) {
                Cow::Borrowed(_) => false,
                Cow::Owned(hidden) => {
                    *text = hidden;
                    true
                }
            },
            Value::Array(items) => items.iter_mut().fold(false, any),
            Value::Object(members) => members.values_mut().fold(false, any),
            _ => false,
        }
    }

    /// Also hides every word that could be a piece of a secret, for an error that we store.
    pub fn hide_traces(&self, text: &str) -> String {
        let is_trace = |word: &str| {
            let word = word.to_ascii_lowercase();
            let shares_a_run = |part: &String| {
                word.as_bytes().windows(TRACE).any(|run| memchr::memmem::find(part.as_bytes(), run).is_some())
            };
            word.len() >= OPAQUE
                || self.parts.iter().any(|part| {
                    word.len() >= 3 && *part == word
                        || word.len() >= 4 && part.contains(&word)
                        || shares_a_run(part)
                })
        };
        let text = self.hide(text);
        let words = text.as_bytes().chunk_by(|a, b| a.is_ascii_alphanumeric() == b.is_ascii_alphanumeric());
        words
            .filter_map(|word| str::from_utf8(word).ok())
            .map(|word| if word != "hidden" && is_trace(word) { HIDDEN } else { word })
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn secrets() -> Secrets {
        let mut secrets = Secrets::default();
        secrets.add_url("https://host.example/github/K3y%2Fpath/mcp?key=qu3ry-value");
        secrets.add("Bearer sk-live-0123456789abcdef");
        secrets.add(&format!("Basic {}", BASE64_STANDARD.encode("robot:swordfish")));
        secrets.add("2025-11-25");
        secrets
    }

    #[test]
    fn a_secret_is_hidden_however_it_is_spelled() {
        for quote in [
            "/github/K3y%2Fpath/mcp",
            "K3y/path",
            "k3y%2fpath",
            "QU3RY-VALUE",
            "qu3ry%2Dvalue",
            "sk-live-0123456789abcdef",
            "swordfish",
            &BASE64_STANDARD_NO_PAD.encode("qu3ry-value"),
            &hex::encode("swordfish"),
        ] {
            assert_eq!(secrets().hide(&format!("é {quote}, {quote}")), "é [hidden], [hidden]", "{quote}");
        }
    }

    #[test]
    fn ordinary_words_and_revisions_stay() {
        let text = "Bearer token for github refused at /mcp; supported: 2025-11-25";
        assert_eq!(secrets().hide(text), text);
    }

    #[test]
    fn a_stored_error_keeps_no_piece_of_a_secret() {
        let text = "no key sk-live-0123456... ending in cdef for robot, nor QmVhcmVyIHNrLWxpdmUtMDEyMzQ1Njc4";
        assert_eq!(
            secrets().hide_traces(text),
            "no key sk-[hidden]-[hidden]... ending in [hidden] for [hidden], nor [hidden]"
        );
    }
}
