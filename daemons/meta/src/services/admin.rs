//! The administration API.

use cpfs_layout::{InodeNumber, limits};
use cpfs_proto::admin_server::Admin;
use cpfs_proto::command::Kind;
use cpfs_proto::{
    AddGroup, AddGroupRequest, ClusterStatus, CreateVolume, Empty, GroupId, GroupStatus, GroupUuids,
    MetaRole, MetaStatus, Setting, Time, VolumeList, VolumeName, VolumeRecord, VolumeSpec, VolumeStatus,
};
use tonic::{Request, Response, Status};

use super::Services;
use crate::store::keys;

type Answer<Message> = Result<Response<Message>, Status>;

fn new_uuid() -> String {
    uuid::Uuid::new_v4().to_string()
}

fn unknown_setting(key: &str) -> Status {
    Status::invalid_argument(format!("there is no setting {key:?}; the settings are `groups` and `startup`"))
}

fn volume_status(record: VolumeRecord) -> VolumeStatus {
    let VolumeSpec { name, quota_bytes, .. } = record.spec.unwrap_or_default();
    VolumeStatus { name, quota_bytes, used_bytes: record.used_bytes, inodes: record.inodes }
}

impl Services {
    async fn change_volume(&self, name: &str, command: Kind) -> Answer<VolumeStatus> {
        self.command(command).await?;
        Ok(Response::new(volume_status(self.0.store.rows.read().volume_named(name)?)))
    }

    async fn change(&self, command: Kind) -> Answer<Empty> {
        self.command(command).await.map(|_| Response::new(Empty {}))
    }
}

#[tonic::async_trait]
impl Admin for Services {
    async fn status(&self, _: Request<Empty>) -> Answer<ClusterStatus> {
        self.0.confirm().await?;
        let peers = &self.0.peers;
        let server = |(replica, address): (usize, &String)| {
            let other = if peers.follows(replica) { MetaRole::Standby } else { MetaRole::Down };
            let role = if replica == peers.own { MetaRole::Active } else { other }.into();
            MetaStatus { name: format!("meta-0-{replica}"), shard: 0, role, address: address.clone() }
        };
        let meta = peers.addresses.iter().enumerate().map(server).collect();
        self.0.with(|coordinator| coordinator.status(meta))?.map(Response::new)
    }

    async fn add_group(&self, request: Request<AddGroupRequest>) -> Answer<GroupStatus> {
        let add = AddGroup { request: Some(request.into_inner()), uuid: new_uuid() };
        let id = self.command(Kind::AddGroup(add)).await?.subject as u32;
        let status = self.0.with(|coordinator| coordinator.group_status(id))?;
        status
            .map(Response::new)
            .ok_or_else(|| Status::aborted("the group was removed as soon as it was added"))
    }

    async fn remove_group(&self, request: Request<GroupId>) -> Answer<Empty> {
        self.change(Kind::RemoveGroup(request.into_inner().id)).await
    }

    async fn get_setting(&self, request: Request<Setting>) -> Answer<Setting> {
        self.0.confirm().await?;
        let (key, cluster) = (request.into_inner().key, self.0.store.rows.read().cluster()?);
        let value = match key.as_str() {
            "groups" => cluster.groups.len().to_string(),
            "startup" => if cluster.start_available { "Available" } else { "Complete" }.to_owned(),
            _ => return Err(unknown_setting(&key)),
        };
        Ok(Response::new(Setting { key, value }))
    }

    async fn set_setting(&self, request: Request<Setting>) -> Answer<Empty> {
        let Setting { key, value } = request.into_inner();
        let refuse =
            |rule: String| Status::invalid_argument(format!("`{key}` cannot be {value:?}; give {rule}"));
        self.change(match (key.as_str(), value.as_str()) {
            ("groups", count) => {
                let count = count.parse().ok().filter(|count| *count <= limits::GROUPS);
                let count: usize =
                    count.ok_or_else(|| refuse(format!("a number up to {}", limits::GROUPS)))?;
                Kind::SetGroupCount(GroupUuids {
                    uuids: std::iter::repeat_with(new_uuid).take(count).collect(),
                })
            }
            ("startup", "Complete" | "Available") => Kind::SetStartAvailable(value == "Available"),
            ("startup", _) => return Err(refuse("Complete or Available".to_owned())),
            _ => return Err(unknown_setting(&key)),
        })
        .await
    }

    async fn create_volume(&self, request: Request<VolumeSpec>) -> Answer<VolumeStatus> {
        let (spec, bucket) = (request.into_inner(), rand::random_range(0..InodeNumber::BUCKETS));
        let create = CreateVolume { spec: Some(spec.clone()), bucket, now: Some(Time::now()) };
        self.change_volume(&spec.name, Kind::CreateVolume(create)).await
    }

    async fn resize_volume(&self, request: Request<VolumeSpec>) -> Answer<VolumeStatus> {
        let spec = request.into_inner();
        self.change_volume(&spec.name, Kind::ResizeVolume(spec.clone())).await
    }

    async fn list_volumes(&self, _: Request<Empty>) -> Answer<VolumeList> {
        self.0.confirm().await?;
        let records = self.0.store.rows.read().scan(keys::volumes(), usize::MAX)?;
        let mut volumes: Vec<_> = records.into_iter().map(|(_, record)| volume_status(record)).collect();
        volumes.sort_by(|one, other| one.name.cmp(&other.name));
        Ok(Response::new(VolumeList { volumes }))
    }

    async fn delete_volume(&self, request: Request<VolumeName>) -> Answer<Empty> {
        self.change(Kind::DeleteVolume(request.into_inner().name)).await
    }
}
