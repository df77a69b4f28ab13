//! Any header can be read, and no text breaks out of the quotes around it.
#![no_main]

use mcpward_mcp::challenge::bearer_parameter;

libfuzzer_sys::fuzz_target!(|text: &str| {
    assert!(bearer_parameter(text, "scope").is_none_or(|scope| scope.len() < text.len()));
    let quoted = text.replace('\\', r"\\").replace('"', r#"\""#);
    let header = format!(r#"Basic realm="{quoted}", Bearer error="{quoted}", scope="{quoted}""#);
    assert_eq!(bearer_parameter(&header, "scope").as_deref(), Some(text));
    assert_eq!(bearer_parameter(&header, "realm"), None);
});
