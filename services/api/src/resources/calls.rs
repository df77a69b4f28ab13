use mcpward_control::logs::calls;

use super::{Many, One, Operation, Read, get};

pub fn operations() -> Vec<Operation> {
    vec![
        get("/calls", "list_calls").about("List calls at the gateway, latest first.").to(
            Read,
            calls::list,
            Many,
        ),
        get("/calls/totals", "get_call_totals").about("Read hourly totals by server, tool and outcome.").to(
            Read,
            calls::totals,
            One,
        ),
        get("/failed-attempts", "list_failed_attempts")
            .about("List the latest failures to connect, each with its reason and a fix.")
            .to(Read, calls::failed_attempts, Many),
    ]
}
