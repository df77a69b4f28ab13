use std::cell::Cell;

use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::{RngSeed, TestRunner};
use serde::de::{Deserialize, Deserializer, MapAccess, Visitor};

use super::*;

#[test]
fn what_two_parsers_could_read_differently_is_refused() {
    for json in [
        r#"{"method":"ping","method":"tools/call"}"#,
        r#"{"method":"ping","m\u0065thod":"tools/call"}"#,
        r#"{"method":"ping","METHOD":"tools/call"}"#,
        r#"{"method":"ping","method\u0000":"tools/call"}"#,
        r#"{"method":"tools/call","params":{"name":"a"},"paramſ":{"name":"b"}}"#,
        r#"{"method":"tools/call","params":{"name":"a","Name":"b"}}"#,
        r#"{"method":"tools/call","params":{"name":"a","request_state":"b"}}"#,
        r#"{"method":"Tools/Call","params":{"name":"a"}}"#,
        r#"{"method":"Tasks/get","params":{"taskId":"a"}}"#,
    ] {
        assert_eq!(Message::parse(json.as_bytes()).unwrap_err(), Malformed::Ambiguous, "{json}");
    }
    assert_eq!(
        Message::parse(br#"{"method":"ping"}{"method":"tools/call"}"#).unwrap_err(),
        Malformed::NotJson
    );
}

#[test]
fn depth_counts_brackets_outside_strings() {
    let call = |arguments: String| format!(r#"{{"method":"ping","params":{{"arguments":{arguments}}}}}"#);
    let nested = |depth| "[".repeat(depth) + &"]".repeat(depth);
    assert!(Message::parse(call(nested(126)).as_bytes()).is_ok());
    assert_eq!(Message::parse(call(nested(127)).as_bytes()).unwrap_err(), Malformed::TooDeep);
    assert!(Message::parse(call(format!(r#""\\\"{}""#, "[".repeat(500))).as_bytes()).is_ok());
}

/// An object with every member that was written, in order.
struct Written(Vec<(String, Box<RawValue>)>);

impl<'de> Deserialize<'de> for Written {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        struct All;
        impl<'de> Visitor<'de> for All {
            type Value = Written;
            fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.write_str("an object")
            }
            fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Written, A::Error> {
                std::iter::from_fn(|| map.next_entry().transpose()).collect::<Result<_, _>>().map(Written)
            }
        }
        from.deserialize_map(All)
    }
}

/// How some upstream's parser finds a member.
#[derive(Debug)]
struct Reader {
    keeps_first: bool,
    key: fn(&str) -> String,
}

impl Reader {
    fn all() -> impl Iterator<Item = Self> {
        let keys: [fn(&str) -> String; 4] = [
            |key| key.to_owned(),
            |key| key.to_lowercase().replace('ſ', "s"),
            |key| key.replace(['_', '-'], ""),
            |key| key.split('\0').next().unwrap().to_owned(),
        ];
        keys.into_iter().flat_map(|key| [true, false].map(|keeps_first| Self { keeps_first, key }))
    }

    fn read(&self, json: &str, path: &[&str]) -> Option<String> {
        let Some((name, rest)) = path.split_first() else { return Some(json.to_owned()) };
        let Written(members) = serde_json::from_str(json).ok()?;
        let mut same = members.iter().filter(|(key, _)| (self.key)(key) == (self.key)(name));
        let (_, value) = if self.keeps_first { same.next() } else { same.next_back() }?;
        self.read(value.get(), rest)
    }

    fn text(&self, json: &str, path: &[&str]) -> Option<String> {
        serde_json::from_str(&self.read(json, path)?).ok()
    }
}

/// Each member once, perhaps escaped, and now and then a second one that some parser takes for it.
fn object(members: Vec<(&'static str, BoxedStrategy<String>)>) -> BoxedStrategy<String> {
    let spelled = |(key, value): (&'static str, BoxedStrategy<String>)| {
        let escaped = format!("\\u{:04x}{}", key.as_bytes()[0], &key[1..]);
        let twins = [
            key.to_uppercase(),
            key.replace('s', "ſ"),
            format!("{key}\\u0000x"),
            format!("{key}_"),
            key.into(),
        ];
        let first = (select(vec![key.to_owned(), escaped]), value.clone());
        (first, prop::option::weighted(0.1, (select(twins.to_vec()), value)))
    };
    let written = members.into_iter().map(spelled).collect::<Vec<_>>().prop_map(|members| {
        let all = members.into_iter().flat_map(|(first, twin)| [first].into_iter().chain(twin));
        all.map(|(key, value)| format!("\"{key}\": {value}")).collect::<Vec<_>>()
    });
    written.prop_shuffle().prop_map(|members| format!("{{{}}}", members.join(",\n"))).boxed()
}

fn one_of(values: &'static [&'static str]) -> BoxedStrategy<String> {
    select(values).prop_map(String::from).boxed()
}

fn request() -> BoxedStrategy<String> {
    let arguments =
        one_of(&["{}", r#"{"name":"inner","n":1e400}"#, r#"{"a":["}\"",{"method":"x"}]}"#, "null"]);
    let params = object(vec![
        ("name", one_of(&[r#""look""#, r#""dr\u006fp""#, r#""é""#, r#""look ""#, "7"])),
        ("arguments", arguments),
    ]);
    object(vec![
        ("jsonrpc", one_of(&[r#""2.0""#])),
        ("id", one_of(&["1", r#""a""#])),
        ("method", one_of(&[r#""tools/call""#, r#""tools\/call""#, r#""prompts/get""#, r#""Tools/call""#])),
        ("params", params),
    ])
}

#[test]
fn whatever_parser_the_upstream_has_reads_the_method_name_and_arguments_that_the_policy_read() {
    let config = ProptestConfig {
        cases: 2048,
        rng_seed: RngSeed::Fixed(32020),
        failure_persistence: None,
        ..Default::default()
    };
    let (accepted, ambiguous) = (Cell::new(0), Cell::new(0));
    let agree = |json: String| {
        let message = match Message::parse(json.as_bytes()) {
            Ok(message) => message,
            Err(refusal) => {
                ambiguous.set(ambiguous.get() + u32::from(refusal == Malformed::Ambiguous));
                return Ok(());
            }
        };
        accepted.set(accepted.get() + 1);
        let arguments = json::pick(json::members(&json, ["params"]).unwrap().found[0], ["arguments"])[0];
        for reader in Reader::all() {
            prop_assert_eq!(
                reader.text(&json, &["method"]),
                message.method.clone().map(String::from),
                "{:?}",
                reader
            );
            prop_assert_eq!(
                reader.text(&json, &["params", "name"]),
                message.name.clone().map(String::from),
                "{:?}",
                reader
            );
            prop_assert_eq!(
                reader.read(&json, &["params", "arguments"]),
                arguments.map(RawValue::to_string),
                "{:?}",
                reader
            );
        }
        Ok(())
    };
    TestRunner::new(config).run(&request(), agree).unwrap();
    assert!(accepted.get() > 400 && ambiguous.get() > 400, "{accepted:?} accepted, {ambiguous:?} ambiguous");
}
