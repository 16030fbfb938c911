//! The kubelet's plugin registration, which other drivers leave to a sidecar.

use std::path::Path;

use cpfs_crds::CSI_DRIVER;
use cpfs_net::runtime::monitor::Health;
use tokio::sync::mpsc;
use tonic::Request;

use self::wire::registration_server::{Registration, RegistrationServer};
use self::wire::{Empty, Outcome, Plugin};
use crate::call::{Answer, constant};

mod wire {
    tonic::include_proto!("pluginregistration");
}

/// The kubelet sends this socket's path, percent-encoded, as the HTTP/2 authority. Our server
/// refuses a `%` in a host name, so the `@` makes the folders a user name, which may have one.
pub fn socket_name() -> String {
    format!("{CSI_DRIVER}@registration.sock")
}

/// The service through which the kubelet registers the node plugin.
pub struct RegistrationService {
    endpoint: String,
    health: Health,
    refusals: mpsc::Sender<String>,
}

/// The plugin is ready once the kubelet accepts it. The receiver gets the reason for a refusal.
pub fn service(
    csi_socket: &Path,
    health: Health,
) -> (RegistrationServer<RegistrationService>, mpsc::Receiver<String>) {
    let (refusals, receiver) = mpsc::channel(1);
    let endpoint = csi_socket.to_string_lossy().into_owned();
    (RegistrationServer::new(RegistrationService { endpoint, health, refusals }), receiver)
}

#[tonic::async_trait]
impl Registration for RegistrationService {
    async fn get_info(&self, _: Request<Empty>) -> Answer<Plugin> {
        let plugin = Plugin {
            kind: "CSIPlugin".to_owned(),
            name: CSI_DRIVER.to_owned(),
            endpoint: self.endpoint.clone(),
            supported_versions: vec!["1.0.0".to_owned()],
        };
        constant("GetInfo", plugin).await
    }

    async fn notify_registration_status(&self, request: Request<Outcome>) -> Answer<Empty> {
        let Outcome { registered, error } = request.into_inner();
        if registered {
            tracing::info!("registered with the kubelet");
        } else if self.health.is_ready() {
            // A kubelet that has restarted tries again by itself, and exiting would end every mount.
            tracing::warn!(error, "the kubelet could not register the plugin again");
        } else {
            // One refusal is enough to stop the plugin.
            let _ = self.refusals.try_send(error);
        }
        self.health.set_ready(registered || self.health.is_ready());
        constant("NotifyRegistrationStatus", Empty {}).await
    }
}

#[cfg(test)]
mod tests {
    use tonic::codegen::http::uri::Authority;

    use super::*;

    #[test]
    fn the_sockets_encoded_path_is_a_valid_authority() {
        let sent = format!("%2Fvar%2Flib%2Fkubelet%2Fplugins_registry%2F{}", socket_name());
        assert!(sent.parse::<Authority>().is_ok(), "{sent}");
    }
}
