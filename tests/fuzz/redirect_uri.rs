//! A URI that matches a registered one leads where that does, but for a loopback port.
#![no_main]

use mcpward_domain::redirect::{Target, classify, matches, with_twins};
use url::Url;

libfuzzer_sys::fuzz_target!(|text: &str| {
    let (registered, asked) = text.split_once('\n').unwrap_or((text, text));
    let Ok(target) = classify(registered) else { return };
    assert!(
        with_twins(vec![registered.to_owned()])
            .iter()
            .all(|twin| twin.len() > 2000 || classify(twin) == Ok(target))
    );
    if asked != registered && matches(registered, asked) {
        let [registered, mut asked] = [registered, asked].map(|uri| Url::parse(uri).unwrap());
        asked.set_port(registered.port()).unwrap();
        assert_eq!((target, asked), (Target::Loopback, registered));
    }
});
