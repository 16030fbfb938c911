//! The CSI controller service: a claim is a CPFS volume, and its size is the volume's quota.

use std::time::Duration;

use cpfs_proto::VolumeSpec;
use tonic::{Code, Request};

use crate::call::{Answer, answer, constant};
use crate::capability::access;
use crate::capacity::room_for;
use crate::clone::{CloneError, Clones, Order};
use crate::clusters::{Clusters, find_volume};
use crate::csi::capacity_response::Size;
use crate::csi::content_source::Kind as Source;
use crate::csi::controller_capabilities::{Capability, Kind, Rpc};
use crate::csi::controller_server::Controller;
use crate::csi::create_volume_response::Volume;
use crate::csi::validate_response::Confirmed;
use crate::csi::{
    CapacityRange, CapacityRequest, CapacityResponse, ControllerCapabilities, ControllerHealthRequest,
    CreateVolumeRequest, CreateVolumeResponse, DeleteVolumeRequest, Empty, ExpandRequest, ExpandResponse,
    HealthResponse, ValidateRequest, ValidateResponse, VolumeCapability,
};
use crate::error::{Error, required};
use crate::health;
use crate::parameters::Parameters;
use crate::volume_id::VolumeId;

/// Any pod that is given the claim can write, whoever it runs as, with no walk to apply an fsGroup.
const ROOT_MODE: u32 = 0o777;
/// Less than the provisioner waits, so that the claim's events show how far its clone has come.
const CLONE_TIMEOUT: Duration = Duration::from_secs(20);

/// CSI's controller service.
pub struct ControllerService {
    clusters: Clusters,
    clones: Clones,
}

impl ControllerService {
    pub fn new(clusters: Clusters) -> Self {
        Self { clusters, clones: Clones::new(CLONE_TIMEOUT) }
    }

    async fn create(&self, request: &CreateVolumeRequest) -> Result<CreateVolumeResponse, Error> {
        let (id, spec) = wanted_volume(request)?;
        let capacity_bytes = i64::try_from(spec.quota_bytes).unwrap_or(i64::MAX);
        match wanted_source(request)? {
            Some(source) => self.create_clone(Order { source, target: id.clone(), spec }).await?,
            None => drop(self.clusters.admin(&id.cluster).await?.create_volume(spec).await?),
        }
        let content_source = request.volume_content_source.clone();
        Ok(CreateVolumeResponse {
            volume: Some(Volume { capacity_bytes, volume_id: id.to_string(), content_source }),
        })
    }

    async fn create_clone(&self, order: Order) -> Result<(), CloneError> {
        let clusters = self.clusters.clone();
        self.clones
            .ensure(order, move |cluster| {
                let clusters = clusters.clone();
                async move { clusters.config(&cluster).await }
            })
            .await
    }

    /// Nothing can be made with no cluster named, or for a use that is not supported.
    async fn capacity(&self, request: &CapacityRequest) -> Result<CapacityResponse, Error> {
        let is_refused = |capability| !matches!(access(Some(capability)), Ok(_) | Err(Error::Missing(_)));
        if request.parameters.is_empty() || request.volume_capabilities.iter().any(is_refused) {
            return Ok(CapacityResponse::default());
        }
        let Parameters { cluster, placement, pools, .. } = Parameters::parse(&request.parameters)?;
        let status = self.clusters.admin(&cluster).await?.status().await?;
        let room_bytes = room_for(&status, &placement.unwrap_or_default(), &pools);
        Ok(CapacityResponse {
            available_capacity: i64::try_from(room_bytes).unwrap_or(i64::MAX),
            // Without this, a scheduler would refuse a claim that is larger than the free space.
            maximum_volume_size: Some(Size { bytes: i64::MAX }),
        })
    }

    async fn health(&self, handle: &str) -> Result<HealthResponse, Error> {
        let id = VolumeId::parse(handle)?;
        Ok(health::report(&id, health::problems(&self.clusters, &id).await?))
    }

    async fn delete(&self, handle: &str) -> Result<Empty, Error> {
        let id = match VolumeId::parse(handle) {
            Err(Error::UnknownVolume(_)) => return Ok(Empty {}),
            parsed => parsed?,
        };
        match self.clusters.admin(&id.cluster).await?.delete_volume(&id.name).await {
            Err(error) if error.code != Code::NotFound => Err(error.into()),
            _ => Ok(Empty {}),
        }
    }

    /// A quota that is already larger, or that was lifted by hand, stays.
    async fn expand(&self, request: &ExpandRequest) -> Result<ExpandResponse, Error> {
        let wanted_bytes = quota_bytes(request.capacity_range.ok_or(Error::Missing("capacity range"))?)?;
        let id = VolumeId::parse(&request.volume_id)?;
        let admin = self.clusters.admin(&id.cluster).await?;
        let quota_bytes = find_volume(&admin, &id).await?.quota_bytes;
        if (1..wanted_bytes).contains(&quota_bytes) {
            admin.resize_volume(&id.name, wanted_bytes).await?;
        }
        Ok(ExpandResponse {
            capacity_bytes: i64::try_from(quota_bytes.max(wanted_bytes)).unwrap_or(i64::MAX),
        })
    }

    async fn validate(&self, request: &ValidateRequest) -> Result<ValidateResponse, Error> {
        let capabilities = &request.volume_capabilities;
        let verdict = match check_all(capabilities) {
            Err(error @ Error::Missing(_)) => return Err(error),
            verdict => verdict,
        };
        self.clusters.volume(&VolumeId::parse(&request.volume_id)?).await?;
        Ok(ValidateResponse {
            confirmed: if verdict.is_ok() {
                Some(Confirmed { volume_capabilities: capabilities.clone() })
            } else {
                None
            },
            message: verdict.err().map(|error| error.to_string()).unwrap_or_default(),
        })
    }
}

fn check_all(capabilities: &[VolumeCapability]) -> Result<(), Error> {
    access(capabilities.first())?;
    for capability in capabilities {
        access(Some(capability))?;
    }
    Ok(())
}

fn wanted_volume(request: &CreateVolumeRequest) -> Result<(VolumeId, VolumeSpec), Error> {
    let name = required("name", &request.name)?;
    check_all(&request.volume_capabilities)?;
    if let Some(key) = request.mutable_parameters.keys().next() {
        let what = format!("the VolumeAttributesClass parameter {key:?}");
        return Err(Error::Unsupported { what, remedy: "leave volumeAttributesClassName unset" });
    }
    let parameters = Parameters::parse(&request.parameters)?;
    let spec = VolumeSpec {
        name: name.to_owned(),
        quota_bytes: quota_bytes(request.capacity_range.unwrap_or_default())?,
        ndsg: parameters.ndsg.unwrap_or(0),
        root_mode: Some(ROOT_MODE),
        placement: parameters.placement.map(|policy| policy.to_string()).unwrap_or_default(),
        pools: parameters.pools,
    };
    Ok((VolumeId::new(parameters.cluster, name)?, spec))
}

fn wanted_source(request: &CreateVolumeRequest) -> Result<Option<VolumeId>, Error> {
    let Some(source) = &request.volume_content_source else { return Ok(None) };
    match source.kind.as_ref().ok_or(Error::Missing("kind of content source"))? {
        Source::Volume(volume) => VolumeId::parse(&volume.volume_id).map(Some),
        Source::Snapshot(_) => Err(Error::Unsupported {
            what: "a snapshot".to_owned(),
            remedy: "name a claim as the dataSource",
        }),
    }
}

fn quota_bytes(CapacityRange { required_bytes, limit_bytes }: CapacityRange) -> Result<u64, Error> {
    match (u64::try_from(required_bytes), u64::try_from(limit_bytes)) {
        (Ok(0), Ok(limit)) => Ok(limit),
        (Ok(required), Ok(limit)) if limit == 0 || required <= limit => Ok(required),
        _ => Err(Error::Malformed {
            what: "the capacity range",
            value: format!("{required_bytes} to {limit_bytes}"),
            expected: "a request of 0 or more bytes, within its limit".to_owned(),
        }),
    }
}

#[tonic::async_trait]
impl Controller for ControllerService {
    async fn create_volume(&self, request: Request<CreateVolumeRequest>) -> Answer<CreateVolumeResponse> {
        let request = request.get_ref();
        answer("CreateVolume", &request.name, self.create(request)).await
    }

    async fn delete_volume(&self, request: Request<DeleteVolumeRequest>) -> Answer<Empty> {
        let handle = &request.get_ref().volume_id;
        answer("DeleteVolume", handle, self.delete(handle)).await
    }

    async fn validate_volume_capabilities(
        &self,
        request: Request<ValidateRequest>,
    ) -> Answer<ValidateResponse> {
        let request = request.get_ref();
        answer("ValidateVolumeCapabilities", &request.volume_id, self.validate(request)).await
    }

    async fn controller_expand_volume(&self, request: Request<ExpandRequest>) -> Answer<ExpandResponse> {
        let request = request.get_ref();
        answer("ControllerExpandVolume", &request.volume_id, self.expand(request)).await
    }

    async fn get_capacity(&self, request: Request<CapacityRequest>) -> Answer<CapacityResponse> {
        answer("GetCapacity", "", self.capacity(request.get_ref())).await
    }

    async fn controller_get_volume_health(
        &self,
        request: Request<ControllerHealthRequest>,
    ) -> Answer<HealthResponse> {
        answer("ControllerGetVolumeHealth", "", self.health(&request.get_ref().volume_id)).await
    }

    async fn controller_get_capabilities(&self, _: Request<Empty>) -> Answer<ControllerCapabilities> {
        let kinds = [
            Kind::CreateDeleteVolume,
            Kind::GetCapacity,
            Kind::CloneVolume,
            Kind::ExpandVolume,
            Kind::SingleNodeMultiWriter,
            Kind::GetVolumeHealth,
        ];
        let capabilities = kinds.map(|kind| Capability { rpc: Some(Rpc { kind: kind.into() }) }).into();
        constant("ControllerGetCapabilities", ControllerCapabilities { capabilities }).await
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_quota_is_the_request_or_else_the_limit() {
        let quota =
            |required_bytes, limit_bytes| quota_bytes(CapacityRange { required_bytes, limit_bytes }).ok();
        assert_eq!([quota(5, 0), quota(5, 9), quota(0, 9), quota(0, 0)], [5, 5, 9, 0].map(Some));
        assert_eq!([quota(9, 5), quota(-1, 0), quota(0, -1)], [None; 3]);
    }
}
