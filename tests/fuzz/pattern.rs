//! A pattern matches what the textbook algorithm says.
#![no_main]

use mcpward_domain::Pattern;

fn by_the_book(pattern: &[u8], text: &[u8]) -> bool {
    // Which lengths of the text the pattern so far can cover.
    let mut covers: Vec<_> = (0..=text.len()).map(|length| length == 0).collect();
    for symbol in pattern {
        let before = covers.clone();
        for length in 0..=text.len() {
            covers[length] = match symbol {
                b'*' => before[length] || length > 0 && covers[length - 1],
                _ => length > 0 && before[length - 1] && text[length - 1] == *symbol,
            };
        }
    }
    covers[text.len()]
}

libfuzzer_sys::fuzz_target!(|input: &str| {
    let Some((pattern, text)) = input.split_once('\n') else { return };
    let Ok(pattern) = pattern.parse::<Pattern>() else { return };
    let matches = pattern.matches(text);
    assert_eq!(matches, by_the_book(pattern.as_bytes(), text.as_bytes()));
    // A deny rule must never cover less than the same allow rule.
    assert!(!matches || pattern.matches_in_any_case(text));
});
