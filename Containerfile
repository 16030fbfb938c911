# The same files as image/build packs, for those who would rather use a container engine:
#   docker build --file Containerfile --tag localhost/cpfs:0.2.0 .
FROM docker.io/library/rust:1.95-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo build --profile dist --locked --workspace --bin cpfs --bin cpfs-operator --bin cpfs-csi \
    && image/populate /image target/dist

FROM scratch
COPY --from=build /image /
ENV PATH=/usr/local/bin:/usr/bin:/bin
CMD ["cpfs", "--help"]
