//! The client of the administration API. proto/admin.proto says what each call does.

use std::sync::Arc;
use std::time::Duration;

use cpfs_proto::admin_client::AdminClient;
use cpfs_proto::{
    AddGroupRequest, BackupBytes, CheckRequest, ClusterStatus, Empty, GroupId, GroupStatus, Progress,
    Setting, VolumeName, VolumeSpec, VolumeStatus,
};
use tonic::transport::Channel;
use tonic::{Code, Response, Status, Streaming};

use crate::{BadAddress, Host, LocalHost, MetaEndpoints};

/// `Code::Unavailable` means that no active metadata server was found in time.
#[derive(Debug, thiserror::Error)]
#[error("{message}")]
pub struct AdminError {
    pub code: Code,
    pub message: String,
}

#[derive(Clone)]
pub struct Admin {
    endpoints: MetaEndpoints,
    patience: Duration,
}

impl Admin {
    /// Each call looks for the active server for up to `patience`. Call it inside the runtime.
    pub fn new(meta: &[String], patience: Duration) -> Result<Self, BadAddress> {
        Self::on(&LocalHost::shared(), meta, patience)
    }

    pub fn on(host: &Arc<dyn Host>, meta: &[String], patience: Duration) -> Result<Self, BadAddress> {
        Ok(Self { endpoints: MetaEndpoints::new(host, meta)?, patience })
    }

    async fn call<Request: Clone, T, Call>(
        &self,
        request: Request,
        method: impl Fn(AdminClient<Channel>, Request) -> Call,
    ) -> Result<T, AdminError>
    where
        Call: Future<Output = Result<Response<T>, Status>>,
    {
        match self
            .endpoints
            .call(self.patience, move |channel| method(AdminClient::new(channel), request.clone()))
            .await
        {
            Ok(response) => Ok(response.into_inner()),
            Err(status) => Err(AdminError { code: status.code(), message: status.message().to_owned() }),
        }
    }

    pub async fn status(&self) -> Result<ClusterStatus, AdminError> {
        self.call(Empty {}, |mut admin, request| async move { admin.status(request).await }).await
    }

    pub async fn add_group(&self, name: &str, pool: &str) -> Result<GroupStatus, AdminError> {
        let request = AddGroupRequest { name: name.to_owned(), pool: pool.to_owned() };
        self.call(request, |mut admin, request| async move { admin.add_group(request).await }).await
    }

    pub async fn remove_group(&self, id: u32) -> Result<(), AdminError> {
        self.call(GroupId { id }, |mut admin, request| async move { admin.remove_group(request).await })
            .await?;
        Ok(())
    }

    pub async fn get_setting(&self, key: &str) -> Result<String, AdminError> {
        let request = Setting { key: key.to_owned(), value: String::new() };
        Ok(self
            .call(request, |mut admin, request| async move { admin.get_setting(request).await })
            .await?
            .value)
    }

    pub async fn set_setting(&self, key: &str, value: &str) -> Result<(), AdminError> {
        let request = Setting { key: key.to_owned(), value: value.to_owned() };
        self.call(request, |mut admin, request| async move { admin.set_setting(request).await }).await?;
        Ok(())
    }

    pub async fn create_volume(&self, spec: VolumeSpec) -> Result<VolumeStatus, AdminError> {
        self.call(spec, |mut admin, request| async move { admin.create_volume(request).await }).await
    }

    pub async fn resize_volume(&self, name: &str, quota_bytes: u64) -> Result<VolumeStatus, AdminError> {
        let request = VolumeSpec { name: name.to_owned(), quota_bytes, ..VolumeSpec::default() };
        self.call(request, |mut admin, request| async move { admin.resize_volume(request).await }).await
    }

    pub async fn list_volumes(&self) -> Result<Vec<VolumeStatus>, AdminError> {
        Ok(self
            .call(Empty {}, |mut admin, request| async move { admin.list_volumes(request).await })
            .await?
            .volumes)
    }

    pub async fn scrub(&self) -> Result<Streaming<Progress>, AdminError> {
        self.call(Empty {}, |mut admin, request| async move { admin.scrub(request).await }).await
    }

    pub async fn check(&self, repair: bool) -> Result<Streaming<Progress>, AdminError> {
        self.call(CheckRequest { repair }, |mut admin, request| async move { admin.check(request).await })
            .await
    }

    pub async fn accept_loss(&self, id: u32) -> Result<Streaming<Progress>, AdminError> {
        self.call(GroupId { id }, |mut admin, request| async move { admin.accept_loss(request).await }).await
    }

    pub async fn backup(&self) -> Result<Streaming<BackupBytes>, AdminError> {
        self.call(Empty {}, |mut admin, request| async move { admin.backup(request).await }).await
    }

    pub async fn delete_volume(&self, name: &str) -> Result<(), AdminError> {
        let request = VolumeName { name: name.to_owned() };
        self.call(request, |mut admin, request| async move { admin.delete_volume(request).await }).await?;
        Ok(())
    }
}
