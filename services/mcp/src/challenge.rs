//! `WWW-Authenticate` (RFC 9110 §11.6.1), in which a server says where its tokens come from.

/// A parameter of the Bearer challenge, in a header that may hold others.
pub fn bearer_parameter(header: &str, wanted: &str) -> Option<String> {
    let (mut rest, mut in_bearer) = (header, false);
    loop {
        rest = rest.trim_start_matches([' ', '\t', ',']);
        if rest.is_empty() {
            return None;
        }
        let (word, after) = rest.split_at(rest.find([' ', '\t', ',', '=']).unwrap_or(rest.len()));
        let Some(after) = after.trim_start().strip_prefix('=') else {
            (rest, in_bearer) = (after, word.eq_ignore_ascii_case("bearer"));
            continue;
        };
        let (value, after) = value(after.trim_start());
        if in_bearer && word.eq_ignore_ascii_case(wanted) {
            return Some(value);
        }
        rest = after;
    }
}

/// Also returns what follows it. Servers leave URLs unquoted, though a URL is no token.
fn value(text: &str) -> (String, &str) {
    let Some(quoted) = text.strip_prefix('"') else {
        let (value, rest) = text.split_at(text.find([' ', '\t', ',']).unwrap_or(text.len()));
        return (value.to_owned(), rest);
    };
    let (mut value, mut characters) = (String::new(), quoted.chars());
    while let Some(character) = characters.next().filter(|character| *character != '"') {
        value.extend(if character == '\\' { characters.next() } else { Some(character) });
    }
    (value, characters.as_str())
}

#[cfg(test)]
mod tests {
    use super::bearer_parameter;

    #[test]
    fn a_parameter_is_found_however_it_is_written_and_only_in_the_bearer_challenge() {
        for (header, scope) in [
            (r#"Bearer scope="a b""#, Some("a b")),
            (r#"bearer realm="x",SCOPE = a"#, Some("a")),
            (r#"Basic scope="no", Negotiate abc==, Bearer scope="a\"b""#, Some("a\"b")),
            (r#"Bearer error_description="needs scope=\"no\", sorry", my_scope="no""#, None),
            (r#"Bearer, DPoP scope="no""#, None),
            ("=,\"", None),
        ] {
            assert_eq!(bearer_parameter(header, "scope").as_deref(), scope, "{header}");
        }
    }
}
