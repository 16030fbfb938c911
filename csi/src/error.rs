//! Why a CSI call fails. Kubernetes shows these messages in the events of claims and pods.

use std::io;
use std::path::PathBuf;

use cpfs_net::admin::AdminError;
use tonic::Code;

use crate::clone::CloneError;
use crate::volume_id::{ClusterName, VolumeId};

/// Why a CSI call fails.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("the request has no {0}")]
    Missing(&'static str),
    #[error("volumeMode Block is not supported, because CPFS is a filesystem; use volumeMode Filesystem")]
    BlockMode,
    #[error("{what} is not supported; {remedy}")]
    Unsupported { what: String, remedy: &'static str },
    #[error("the StorageClass parameter {0:?} is unknown; {1}")]
    UnknownParameter(String, String),
    #[error("the mount option {name:?} is not supported; the options are {known}")]
    UnknownMountOption { name: String, known: String },
    #[error("the StorageClass has no parameter {0:?}; set cluster and namespace to those of a CpfsCluster")]
    MissingParameter(&'static str),
    #[error("{what} is {value:?}, but must be {expected}")]
    Malformed { what: &'static str, value: String, expected: String },
    #[error("no volume has the handle {0:?}; a handle is NAMESPACE/CLUSTER/VOLUME")]
    UnknownVolume(String),
    #[error("{path:?} is not under {root:?}; set the chart's kubeletDir to the kubelet's --root-dir")]
    OutsideKubeletDir { path: PathBuf, root: PathBuf },
    #[error("there is no CpfsCluster {0}; apply it, since its volumes are on its claims")]
    NoCluster(ClusterName),
    #[error(
        "CpfsCluster {0} has no valid status.metaAddresses or admin Secret; check that the operator is running"
    )]
    NoAddresses(ClusterName),
    #[error("cannot read CpfsCluster {0} or its admin Secret: {1}")]
    Kubernetes(ClusterName, Box<kube::Error>),
    #[error(transparent)]
    Metadata(#[from] AdminError),
    #[error(transparent)]
    Clone(#[from] CloneError),
    #[error("cannot mount {volume}: {why}")]
    Client { volume: VolumeId, why: String },
    #[error("{0:?} is already mounted in another way; unmount it first")]
    Occupied(PathBuf),
    #[error("{0} is ReadWriteOncePod, and another pod has it; wait for that pod to go")]
    InUse(VolumeId),
    #[error("no volume is mounted at {0:?}")]
    NotMounted(PathBuf),
    #[error("cannot {step} {path:?}: {cause}")]
    System { step: &'static str, path: PathBuf, cause: io::Error },
}

impl Error {
    pub fn system<Cause: Into<io::Error>>(
        step: &'static str,
        path: impl Into<PathBuf>,
    ) -> impl FnOnce(Cause) -> Self {
        move |cause| Self::System { step, path: path.into(), cause: cause.into() }
    }

    pub fn code(&self) -> Code {
        match self {
            Self::Missing(_)
            | Self::BlockMode
            | Self::Unsupported { .. }
            | Self::UnknownParameter(..)
            | Self::UnknownMountOption { .. }
            | Self::MissingParameter(_)
            | Self::Malformed { .. }
            | Self::OutsideKubeletDir { .. } => Code::InvalidArgument,
            Self::UnknownVolume(_) | Self::NotMounted(_) => Code::NotFound,
            Self::NoCluster(_) | Self::InUse(_) => Code::FailedPrecondition,
            Self::NoAddresses(_) | Self::Kubernetes(..) | Self::Client { .. } => Code::Unavailable,
            Self::Metadata(error) => error.code,
            Self::Clone(error) => error.code(),
            Self::Occupied(_) => Code::AlreadyExists,
            Self::System { .. } => Code::Internal,
        }
    }
}

/// A string field that the specification requires.
pub fn required<'a>(field: &'static str, value: &'a str) -> Result<&'a str, Error> {
    if value.is_empty() { Err(Error::Missing(field)) } else { Ok(value) }
}
