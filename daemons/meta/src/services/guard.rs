//! Who may call each service. Each public function that returns a request is a gRPC interceptor.

use std::sync::Arc;

use cpfs_layout::limits::CONNECTION_CALLS;
use cpfs_net::pki::Identity;
use cpfs_net::transport::{Caller, TOO_MANY_CONNECTIONS};
use tokio::sync::OwnedSemaphorePermit;
use tonic::{Request, Status};

/// A client's admission to one call, found among the request's extensions. The call counts against its connection's
/// limit for as long as this is kept.
#[derive(Clone)]
pub struct Pass {
    pub identity: Identity,
    _call: Arc<OwnedSemaphorePermit>,
}

fn require<T>(request: &Request<T>, is_allowed: impl Fn(Identity) -> bool) -> Result<&Caller, Status> {
    let caller: &Caller =
        request.extensions().get().ok_or_else(|| Status::unauthenticated("the caller is unknown"))?;
    if caller.is_excess {
        return Err(Status::resource_exhausted(TOO_MANY_CONNECTIONS));
    }
    if !is_allowed(caller.identity) {
        return Err(Status::permission_denied(format!(
            "{} credential does not allow that",
            caller.identity.describe()
        )));
    }
    Ok(caller)
}

pub fn servers(request: Request<()>) -> Result<Request<()>, Status> {
    require(&request, |identity| identity == Identity::Server)?;
    Ok(request)
}

pub fn administrators(request: Request<()>) -> Result<Request<()>, Status> {
    require(&request, |identity| identity == Identity::Administrator)?;
    Ok(request)
}

pub fn clients(mut request: Request<()>) -> Result<Request<()>, Status> {
    let Caller { identity, calls, .. } = require(&request, |identity| identity != Identity::Server)?.clone();
    let Ok(call) = calls.try_acquire_owned() else {
        return Err(Status::resource_exhausted(format!(
            "a connection may have {CONNECTION_CALLS} calls at once"
        )));
    };
    request.extensions_mut().insert(Pass { identity, _call: Arc::new(call) });
    Ok(request)
}

pub fn pass_of<T>(request: &Request<T>) -> Result<Pass, Status> {
    request.extensions().get().cloned().ok_or_else(|| Status::unauthenticated("the caller is unknown"))
}
