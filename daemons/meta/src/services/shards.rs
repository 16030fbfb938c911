//! The other shards' questions and tasks.

use cpfs_proto::shard_question::Kind;
use cpfs_proto::shards_server::Shards;
use cpfs_proto::{ShardAnswer, ShardQuestion, ShardTask};
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};
use tonic::{Request, Response, Status};

use super::Services;
use crate::failure::Failure;
use crate::tasks::shards::{answer, require_addressed};

#[tonic::async_trait]
impl Shards for Services {
    type RunStream = BoxStream<'static, Result<cpfs_proto::TaskEvent, Status>>;

    async fn ask(&self, request: Request<ShardQuestion>) -> Result<Response<ShardAnswer>, Status> {
        let context = self.active.context()?;
        let ShardQuestion { to, kind } = request.into_inner();
        let news = if let Some(Kind::News(news)) = &kind { Some(news) } else { None };
        require_addressed(&context, to, news).await?;
        let question =
            kind.ok_or_else(|| Status::unimplemented("the question is of a later version of CPFS"))?;
        let answered = context.until_term_ends(answer(&context, question)).await;
        let answer = answered.ok_or_else(Failure::no_longer_active)??;
        Ok(Response::new(answer))
    }

    async fn run(&self, request: Request<ShardTask>) -> Result<Response<Self::RunStream>, Status> {
        let context = self.active.context()?;
        let task = request.into_inner();
        require_addressed(&context, task.to.clone(), None).await?;
        self.active.confirm().await?;
        Ok(Response::new(context.start_shard_task(task).err_into().boxed()))
    }
}
