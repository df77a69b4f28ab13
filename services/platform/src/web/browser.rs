//! A browser visiting one tenant's pages, and who is signed in.

use std::sync::Arc;
use std::time::Duration;

use actix_web::dev::Payload;
use actix_web::http::header;
use actix_web::{HttpRequest, HttpResponse};
use mcpward_domain::access::{Person, Principal};
use mcpward_domain::secret::{Hash, Kind, Secret};
use mcpward_domain::{Flow, Timestamp, User, UserId, one_line, seconds};
use secrecy::ExposeSecret;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::pages::{ErrorPage, see_other};
use super::{AssignedHost, Params, State, Visitor, header_text, platform, source};
use crate::auth::sessions::{Proof, Session};
use crate::auth::{AuthError, Caller, Credential};
use crate::cache::limits::Limit;
use crate::{Fault, TenantView};

const TIME_FOR_SECOND_STEP: Duration = seconds(900);
const FLOW_LIFETIME: Duration = seconds(900);
const FLOWS: Limit = Limit::per_minute("flows", 300);
/// A longer one counts as several, so that the limit also bounds what one address can store.
const BYTES_PER_FLOW: usize = 2048;

pub struct Browser {
    pub platform: State,
    pub tenant: Arc<TenantView>,
    pub request: HttpRequest,
    pub signed_in: Option<SignedIn>,
    /// Past the password or the provider, with the second step still to come.
    pub half_way: Option<SignedIn>,
    visitor: Visitor,
}

#[derive(Clone)]
pub struct SignedIn {
    pub session: Session,
    pub person: Person,
    pub caller: Arc<Caller>,
}

impl Browser {
    /// For a route with a `{tenant}` segment.
    pub async fn of(request: &HttpRequest) -> Result<Self, ErrorPage> {
        Self::at(request, request.match_info().query("tenant")).await
    }

    pub async fn at(request: &HttpRequest, slug: &str) -> Result<Self, ErrorPage> {
        let platform = platform(request).clone();
        let tenant = platform.tenant_by_slug(slug).await?;
        let tenant =
            tenant.ok_or_else(|| ErrorPage::not_found("There is no organization at this address."))?;
        if !AssignedHost::serves(request, tenant.host.as_ref()) {
            return Err(ErrorPage::not_found(format!("This organization is served at {}", tenant.origin())));
        }
        if tenant.tenant.suspended {
            return Err(ErrorPage::forbidden(
                "This organization is suspended",
                "Ask the operator of this service.",
            ));
        }
        let visitor = Visitor::of(request, &tenant.tenant.slug);
        let mut browser =
            Self { platform, tenant, request: request.clone(), signed_in: None, half_way: None, visitor };
        match browser.look_up_session().await? {
            Some(found) if !browser.owes_second_step(&found.person.user, found.session.proof) => {
                browser.signed_in = Some(found)
            }
            found => {
                browser.half_way = found.filter(|found| {
                    browser.platform.now() < found.session.signed_in_at + TIME_FOR_SECOND_STEP
                })
            }
        }
        Ok(browser)
    }

    /// Judged on each request, so that a stricter setting reaches sessions that are already open.
    async fn look_up_session(&self) -> Result<Option<SignedIn>, Fault> {
        let cookie = self.visitor.cookie();
        let Some(user) = cookie.expose().split_once('.').and_then(|(_, user)| user.parse::<UserId>().ok())
        else {
            return Ok(None);
        };
        let Some(session) = self.platform.sessions.get(self.tenant.id(), user, cookie.hash()).await? else {
            return Ok(None);
        };
        let credential = Credential::Browser { hash: session.id, user, epoch: session.epoch };
        let caller =
            match Caller::load(&self.tenant, &self.tenant.store, credential, self.platform.now()).await {
                Ok(caller) => caller,
                Err(AuthError::Rejected(_)) => return Ok(None),
                Err(AuthError::Fault(fault)) => return Err(fault),
            };
        let Principal::Person(person, _) = caller.principal() else { return Ok(None) };
        let still_a_way_in = match session.proof.provider {
            Some(id) => self.tenant.enabled_providers().any(|provider| provider.id == id),
            None => self.tenant.settings().allows_password_of(&person.user),
        };
        Ok(still_a_way_in.then(|| person.clone()).map(|person| SignedIn {
            session,
            person,
            caller: Arc::new(caller),
        }))
    }

    /// A provider has second steps of its own, so the tenant's requirement is for passwords.
    pub fn owes_second_step(&self, user: &User, proof: Proof) -> bool {
        !proof.second_step
            && (user.has_two_step || self.tenant.settings().require_two_step && proof.provider.is_none())
    }

    pub fn csrf_token(&self) -> String {
        self.visitor.csrf_token(&self.tenant.key)
    }

    pub async fn form(&self, payload: &mut Payload) -> Result<Params, ErrorPage> {
        let form = Params::of_body(&self.request, payload).await?;
        self.check_csrf(&form).map(|()| form)
    }

    pub fn check_csrf(&self, form: &Params) -> Result<(), ErrorPage> {
        self.visitor.check_csrf(&self.tenant.key, &self.request, form)
    }

    pub async fn sign_in(&mut self, user: &User, proof: Proof) -> Result<(), Fault> {
        // Setting up a second step proves neither the password nor the provider's word again.
        let earlier =
            self.signed_in.as_ref().filter(|earlier| proof.second_step && earlier.session.user == user.id);
        let signed_in_at =
            earlier.map_or_else(|| self.platform.now(), |earlier| earlier.session.signed_in_at);
        self.start_session(user, proof, signed_in_at).await
    }

    /// Replaces a session that a change to the user has ended, with one that is no younger.
    pub async fn stay_signed_in(&mut self, user: &User, ended: &Session) -> Result<(), Fault> {
        self.start_session(user, ended.proof, ended.signed_in_at).await
    }

    /// The cookie is new, so that one planted beforehand is worth nothing.
    async fn start_session(
        &mut self,
        user: &User,
        proof: Proof,
        signed_in_at: Timestamp,
    ) -> Result<(), Fault> {
        self.sign_out().await?;
        self.visitor.replace_cookie(Some(user.id));
        let session = Session {
            id: self.visitor.cookie().hash(),
            user: user.id,
            epoch: user.session_epoch,
            signed_in_at,
            proof,
            address: source().address,
            user_agent: one_line(
                header_text(self.request.headers(), header::USER_AGENT).unwrap_or_default(),
                200,
            ),
        };
        self.platform.sessions.put(self.tenant.id(), &session).await
    }

    pub async fn sign_out(&mut self) -> Result<(), Fault> {
        if let Some(SignedIn { session, .. }) = self.signed_in.take().or(self.half_way.take()) {
            self.platform.sessions.remove(self.tenant.id(), session.user, session.id).await?;
        }
        self.visitor.replace_cookie(None);
        Ok(())
    }

    /// Remembers `payload` while this browser is away, and returns the `state` that brings it back.
    pub async fn begin_flow(&self, payload: &impl Serialize) -> Result<Secret, ErrorPage> {
        let state = Secret::generate(Kind::State);
        let (hash, json) =
            (self.flow_hash(state.expose()), serde_json::to_vec(payload).map_err(Fault::internal)?);
        for _ in json.chunks(BYTES_PER_FLOW) {
            self.platform.limiter.hit(FLOWS.of_address(self.tenant.id(), source().address)).await?;
        }
        let flow = Flow {
            hash,
            payload: self.tenant.key.seal(hash.as_row(), &json),
            expires_at: self.platform.now() + FLOW_LIFETIME,
        };
        self.tenant.store.add_flow(&flow).await?;
        Ok(state)
    }

    /// Works once, and only in the browser and the session that began the flow.
    pub async fn take_flow<T: DeserializeOwned>(&self, state: Option<&str>) -> Result<Option<T>, Fault> {
        let flow = self.tenant.store.take_flow(self.flow_hash(state.unwrap_or_default())).await?;
        let json = flow
            .filter(|flow| self.platform.now() < flow.expires_at)
            .and_then(|flow| self.tenant.key.open(flow.hash.as_row(), &flow.payload).ok());
        Ok(json.and_then(|json| serde_json::from_slice(json.expose_secret()).ok()))
    }

    pub async fn end_flow<T: DeserializeOwned>(&self, state: Option<&str>) -> Result<T, ErrorPage> {
        let gone = || {
            ErrorPage::bad_request(
                "This step has expired",
                "It was already used, took too long, or was begun in another browser. Start again.",
            )
        };
        self.take_flow(state).await?.ok_or_else(gone)
    }

    fn flow_hash(&self, state: &str) -> Hash {
        Hash::of(format!("{} {state}", self.visitor.cookie().hash()))
    }

    /// Sends the browser to sign in, and then on to `next`.
    pub fn to_sign_in(&self, next: &str) -> HttpResponse {
        self.respond(see_other(Params::default().with("next", next).onto(&self.tenant.url("/login"))))
    }

    pub fn respond(&self, response: HttpResponse) -> HttpResponse {
        self.visitor.respond(response)
    }
}
