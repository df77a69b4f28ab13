//! Whose credential a request takes upstream.

use mcpward_control::servers::connections::{self, Lacking};
use mcpward_domain::UpstreamAuthKind;
use mcpward_platform::outbound::upstream::Credential;

use crate::denial::Denial;
use crate::pass::Pass;
use crate::target::Target;

/// `None` for a server that takes only its shared headers. `refused` is the version that the
/// upstream has just turned down, if any.
pub async fn of(pass: &Pass, refused: Option<i64>) -> Result<Option<Credential>, Denial> {
    let (Target { platform, tenant, server, .. }, caller) = (&pass.target, &pass.caller);
    let user = match server.spec().upstream_auth.kind {
        UpstreamAuthKind::Shared => return Ok(None),
        UpstreamAuthKind::ClientCredentials => None,
        UpstreamAuthKind::UserApiKey | UpstreamAuthKind::UserOauth => {
            Some(caller.in_person().ok_or(Denial::NotTheirCredential)?)
        }
    };
    match Box::pin(connections::credential(platform, tenant, &server.server, user, refused)).await {
        Ok(credential) => Ok(Some(credential)),
        Err(Lacking::NotConnected) => Err(pass.not_connected()),
        Err(Lacking::Fault(fault)) => Err(fault.into()),
        Err(other) => Err(Denial::UpstreamToken(other)),
    }
}
