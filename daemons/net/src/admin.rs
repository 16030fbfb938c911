//! The client of the administration API. proto/admin.proto says what each call does.

use std::sync::Arc;
use std::time::Duration;

use cpfs_layout::levels;
use cpfs_layout::levels::ERASURE_CODES;
use cpfs_proto::admin_client::AdminClient;
use cpfs_proto::{
    AddGroupRequest, BackupBytes, CheckRequest, ClusterStatus, CredentialRequest, Empty, ErasureCode,
    FinalizeRequest, GroupDomains, GroupId, GroupStatus, Progress, RebalanceRequest, RebalanceStatus,
    Retirement, Setting, ShardList, UpgradeStatus, VolumeName, VolumeSpec, VolumeStatus,
};
use tonic::transport::Channel;
use tonic::{Code, Response, Status, Streaming};

use crate::pki::Credential;
use crate::transport::{BadAddress, GRPC_MESSAGE_BYTES, Host, MetaEndpoints};

/// The failure of an administration call. `Code::Unavailable` means that no active metadata server was found
/// in time.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub struct AdminError {
    pub code: Code,
    pub message: String,
}

/// A client of one cluster's administration API.
#[derive(Clone)]
pub struct Admin {
    endpoints: MetaEndpoints,
    /// How long each call looks for the active server.
    timeout: Duration,
}

impl Admin {
    /// Each call looks for the active server for up to `timeout`. Call it inside the runtime.
    pub fn on(host: &Arc<dyn Host>, meta: &[String], timeout: Duration) -> Result<Self, BadAddress> {
        Ok(Self { endpoints: MetaEndpoints::new(host, meta)?, timeout })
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
            .call(self.timeout, move |channel| method(AdminClient::new(channel), request.clone()))
            .await
        {
            Ok(response) => Ok(response.into_inner()),
            Err(status) => Err(AdminError { code: status.code(), message: status.message().to_owned() }),
        }
    }

    pub async fn status(&self) -> Result<ClusterStatus, AdminError> {
        let mut status =
            self.call(Empty {}, |mut admin, request| async move { admin.status(request).await }).await?;
        status.feature_level = status.feature_level.max(levels::FIRST);
        Ok(status)
    }

    /// The state of an upgrade. Its newest level is at least this program's own.
    pub async fn upgrade_status(&self) -> Result<UpgradeStatus, AdminError> {
        let ask = |admin: AdminClient<Channel>, request| async move {
            let mut admin = admin.max_decoding_message_size(GRPC_MESSAGE_BYTES);
            match admin.get_upgrade_status(request).await {
                // The first release says so whether or not it is active. Its status tells which.
                Err(refusal) if refusal.code() == Code::Unimplemented => Ok(admin
                    .status(Empty {})
                    .await?
                    .map(|status| UpgradeStatus::under_first_release(&status))),
                answer => answer,
            }
        };
        let mut status = self.call(Empty {}, ask).await?;
        status.newest_level = status.newest_level.max(levels::NEWEST);
        Ok(status)
    }

    pub async fn finalize_upgrade(&self, level: u32) -> Result<(), AdminError> {
        let ask = |mut admin: AdminClient<Channel>, request| async move {
            match admin.finalize_upgrade(request).await {
                // As in `upgrade_status`.
                Err(refusal) if refusal.code() == Code::Unimplemented => {
                    admin.status(Empty {}).await?;
                    Err(Status::failed_precondition(
                        "the active metadata server supports only level 1; upgrade it",
                    ))
                }
                answer => answer,
            }
        };
        self.call(FinalizeRequest { level }, ask).await?;
        Ok(())
    }

    pub async fn set_shards(&self, shards: ShardList) -> Result<(), AdminError> {
        self.call(shards, |mut admin, request| async move { admin.set_shards(request).await }).await?;
        Ok(())
    }

    pub async fn add_group(&self, name: &str, pool: &str) -> Result<GroupStatus, AdminError> {
        self.add_group_with_code(name, pool, cpfs_layout::Code::DEFAULT).await
    }

    /// A group that has this name already must have this code.
    pub async fn add_group_with_code(
        &self,
        name: &str,
        pool: &str,
        code: cpfs_layout::Code,
    ) -> Result<GroupStatus, AdminError> {
        let code = ErasureCode::of(code);
        // A server of the first release would ignore the code, and add a group with the default.
        if code.is_some() {
            let level = self.status().await?.feature_level;
            ERASURE_CODES
                .require(level)
                .map_err(|message| AdminError { code: Code::FailedPrecondition, message })?;
        }
        let request = AddGroupRequest { name: name.to_owned(), pool: pool.to_owned(), code };
        self.call(request, |mut admin, request| async move { admin.add_group(request).await }).await
    }

    /// `domains` are by role.
    pub async fn set_domains(&self, group: u32, domains: Vec<String>) -> Result<(), AdminError> {
        let request = GroupDomains { group, domains };
        self.call(request, |mut admin, request| async move { admin.set_domains(request).await }).await?;
        Ok(())
    }

    pub async fn set_retiring(&self, group: u32, retiring: bool) -> Result<(), AdminError> {
        let request = Retirement { group, retiring };
        self.call(request, |mut admin, request| async move { admin.set_retiring(request).await }).await?;
        Ok(())
    }

    pub async fn remove_group(&self, id: u32) -> Result<(), AdminError> {
        self.call(GroupId { id }, |mut admin, request| async move { admin.remove_group(request).await })
            .await?;
        Ok(())
    }

    pub async fn rebalance(&self, request: RebalanceRequest) -> Result<(), AdminError> {
        self.call(request, |mut admin, request| async move { admin.rebalance(request).await }).await?;
        Ok(())
    }

    pub async fn stop_rebalance(&self) -> Result<(), AdminError> {
        self.call(Empty {}, |mut admin, request| async move { admin.stop_rebalance(request).await }).await?;
        Ok(())
    }

    pub async fn plan_rebalance(
        &self,
        request: RebalanceRequest,
    ) -> Result<Streaming<RebalanceStatus>, AdminError> {
        self.call(request, |mut admin, request| async move { admin.plan_rebalance(request).await }).await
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

    pub async fn issue_credential(
        &self,
        volume: &str,
        read_only: bool,
        lifetime: Duration,
    ) -> Result<Credential, AdminError> {
        let request =
            CredentialRequest { volume: volume.to_owned(), read_only, lifetime_seconds: lifetime.as_secs() };
        let issued = self
            .call(request, |mut admin, request| async move { admin.issue_credential(request).await })
            .await?;
        let unusable = |cause| AdminError {
            code: Code::Internal,
            message: format!("the new credential is not usable: {cause}"),
        };
        Credential::parse(&issued.pem).map_err(unusable)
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
        self.delete_volume_within(name, None).await
    }

    /// Deletes a volume. Given a session, it does so only while that session is open on the volume.
    pub async fn delete_volume_within(&self, name: &str, session: Option<u64>) -> Result<(), AdminError> {
        let request = VolumeName { name: name.to_owned(), session };
        self.call(request, |mut admin, request| async move { admin.delete_volume(request).await }).await?;
        Ok(())
    }
}
