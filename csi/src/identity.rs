//! The CSI identity service.

use cpfs_crds::CSI_DRIVER;
use tonic::Request;

use crate::call::{Answer, constant};
use crate::csi::identity_server::Identity;
use crate::csi::plugin_capabilities::{Capability, Expansion, Kind, Service, Timing};
use crate::csi::{Empty, PluginCapabilities, PluginInfo};

/// CSI's identity service.
pub struct IdentityService;

#[tonic::async_trait]
impl Identity for IdentityService {
    async fn get_plugin_info(&self, _: Request<Empty>) -> Answer<PluginInfo> {
        let vendor_version = env!("CARGO_PKG_VERSION").to_owned();
        constant("GetPluginInfo", PluginInfo { name: CSI_DRIVER.to_owned(), vendor_version }).await
    }

    async fn get_plugin_capabilities(&self, _: Request<Empty>) -> Answer<PluginCapabilities> {
        let capabilities = vec![
            Capability {
                service: Some(Service { kind: Kind::ControllerService.into() }),
                volume_expansion: None,
            },
            Capability { service: None, volume_expansion: Some(Expansion { timing: Timing::Online.into() }) },
        ];
        constant("GetPluginCapabilities", PluginCapabilities { capabilities }).await
    }

    async fn probe(&self, _: Request<Empty>) -> Answer<Empty> {
        constant("Probe", Empty {}).await
    }
}
