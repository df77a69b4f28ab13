//! A stream has the same events however it is cut, and after we have written them anew.
#![no_main]

use bytes::Bytes;
use mcpward_mcp::sse::{Event, Splitter};

fn events(stream: &[u8], chunk_size: usize) -> Vec<Event> {
    let (mut splitter, mut events) = (Splitter::default(), Vec::new());
    for mut chunk in stream.chunks(chunk_size).map(Bytes::copy_from_slice) {
        while let Some(piece) = splitter.next(&mut chunk) {
            events.push(piece.parse());
        }
    }
    events.retain(|event| *event != Event::default());
    events
}

libfuzzer_sys::fuzz_target!(|stream: &[u8]| {
    let (whole, mut written) = (events(stream, usize::MAX), Vec::new());
    for chunk_size in [1, 2, 7] {
        assert_eq!(events(stream, chunk_size), whole);
    }
    whole.iter().for_each(|event| event.encode(&mut written));
    assert_eq!(events(&written, usize::MAX), whole);
});
