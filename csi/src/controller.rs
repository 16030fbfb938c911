//! The CSI controller service: a claim is a CPFS volume, and its size is the volume's quota.

use cpfs_proto::VolumeSpec;
use tonic::{Code, Request};

use crate::call::{Answer, answer, constant};
use crate::capability::access;
use crate::clusters::Clusters;
use crate::csi::controller_capabilities::{Capability, Kind, Rpc};
use crate::csi::controller_server::Controller;
use crate::csi::create_volume_response::Volume;
use crate::csi::validate_response::Confirmed;
use crate::csi::{
    CapacityRange, ControllerCapabilities, CreateVolumeRequest, CreateVolumeResponse, DeleteVolumeRequest,
    Empty, ValidateRequest, ValidateResponse, VolumeCapability,
};
use crate::error::{Error, required};
use crate::parameters::Parameters;
use crate::volume_id::VolumeId;

/// Any pod that is given the claim can write, whoever it runs as, with no walk to apply an fsGroup.
const ROOT_MODE: u32 = 0o777;

pub struct ControllerService {
    clusters: Clusters,
}

impl ControllerService {
    pub fn new(clusters: Clusters) -> Self {
        Self { clusters }
    }

    async fn create(&self, request: &CreateVolumeRequest) -> Result<CreateVolumeResponse, Error> {
        let (id, spec) = wanted_volume(request)?;
        let created = self.clusters.admin(&id.cluster).await?.create_volume(spec).await?;
        let capacity_bytes = i64::try_from(created.quota_bytes).unwrap_or(i64::MAX);
        Ok(CreateVolumeResponse { volume: Some(Volume { capacity_bytes, volume_id: id.to_string() }) })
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

    async fn validate(&self, request: &ValidateRequest) -> Result<ValidateResponse, Error> {
        let capabilities = &request.volume_capabilities;
        let verdict = match check_all(capabilities) {
            Err(error @ Error::Missing(_)) => return Err(error),
            verdict => verdict,
        };
        self.clusters.check_exists(&VolumeId::parse(&request.volume_id)?).await?;
        Ok(ValidateResponse {
            confirmed: verdict.is_ok().then(|| Confirmed { volume_capabilities: capabilities.clone() }),
            message: verdict.err().map(|error| error.to_string()).unwrap_or_default(),
        })
    }
}

fn check_all(capabilities: &[VolumeCapability]) -> Result<(), Error> {
    access(capabilities.first())?;
    capabilities.iter().try_for_each(|capability| access(Some(capability)).map(drop))
}

fn wanted_volume(request: &CreateVolumeRequest) -> Result<(VolumeId, VolumeSpec), Error> {
    let name = required("name", &request.name)?;
    check_all(&request.volume_capabilities)?;
    if request.volume_content_source.is_some() {
        let what = "a claim with a dataSource".to_owned();
        return Err(Error::Unsupported { what, remedy: "create an empty claim and copy the files" });
    }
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
    };
    Ok((VolumeId::new(parameters.cluster, name)?, spec))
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

    async fn controller_get_capabilities(&self, _: Request<Empty>) -> Answer<ControllerCapabilities> {
        let capabilities = vec![Capability { rpc: Some(Rpc { kind: Kind::CreateDeleteVolume.into() }) }];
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
