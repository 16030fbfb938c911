# Generated from crds/src by `UPDATE_CRDS=1 cargo test -p cpfs-crds`.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: cpfsclusters.cpfs.io
spec:
  group: cpfs.io
  names:
    categories:
    - cpfs
    kind: CpfsCluster
    plural: cpfsclusters
    singular: cpfscluster
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .status.phase
      name: Phase
      type: string
    - jsonPath: .status.metaServersUp
      name: Meta
      type: string
    - jsonPath: .status.groupsReady
      name: Groups
      type: string
    - jsonPath: .status.activeMetaServer
      name: Active
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    - jsonPath: .status.conditions[?(@.type=="Ready")].message
      name: Message
      priority: 1
      type: string
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: A CPFS filesystem.
        properties:
          spec:
            description: The metadata servers of the filesystem. DataServerGroups give it room for files.
            properties:
              meta:
                description: The metadata servers.
                properties:
                  replicas:
                    default: 3
                    description: 'Servers in each shard: 1, 3 or 5. A majority must be up.'
                    format: int32
                    type: integer
                    x-kubernetes-validations:
                    - message: replicas must be 1, 3 or 5
                      rule: self in [1, 3, 5]
                    - message: replicas cannot be changed
                      rule: self == oldSelf
                  shards:
                    default: 1
                    description: How many shards the namespace is divided into. Only 1 is supported.
                    format: int32
                    type: integer
                    x-kubernetes-validations:
                    - message: shards must be 1 in this version of CPFS
                      rule: self == 1
                  spread:
                    default:
                      required: false
                      topologyKey: kubernetes.io/hostname
                    description: How the servers are kept apart, so that one failure takes only one of them.
                    properties:
                      required:
                        default: false
                        description: Leave a server unscheduled rather than put two in one failure domain.
                        type: boolean
                      topologyKey:
                        default: kubernetes.io/hostname
                        description: The node label whose values are the failure domains.
                        maxLength: 317
                        minLength: 1
                        type: string
                    type: object
                  storage:
                    description: The claim of each server. Claims outlive the resource, and are adopted when it is applied again.
                    properties:
                      size:
                        description: The size of each claim, such as 100Gi.
                        maxLength: 32
                        type: string
                        x-kubernetes-validations:
                        - message: size must be a quantity of at least 256Mi, such as 100Gi
                          rule: isQuantity(self) && !quantity(self).isLessThan(quantity('256Mi'))
                      storageClassName:
                        description: The class of each claim. If it is absent, the default StorageClass is used.
                        maxLength: 253
                        nullable: true
                        type: string
                    required:
                    - size
                    type: object
                    x-kubernetes-validations:
                    - message: storage cannot be changed
                      rule: self == oldSelf
                required:
                - storage
                type: object
            required:
            - meta
            type: object
          status:
            description: What the metadata service last reported.
            nullable: true
            properties:
              activeMetaServer:
                description: The pod of the active metadata server.
                nullable: true
                type: string
              conditions:
                description: Ready, Applied and Spread; on a group that is being deleted, also DeletionBlocked.
                items:
                  description: Condition contains details for one aspect of the current state of this API Resource.
                  properties:
                    lastTransitionTime:
                      description: lastTransitionTime is the last time the condition transitioned from one status to another. This should be when the underlying condition changed.  If that is not known, then using the time when the API field changed is acceptable.
                      format: date-time
                      type: string
                    message:
                      description: message is a human readable message indicating details about the transition. This may be an empty string.
                      type: string
                    observedGeneration:
                      description: observedGeneration represents the .metadata.generation that the condition was set based upon. For instance, if .metadata.generation is currently 12, but the .status.conditions[x].observedGeneration is 9, the condition is out of date with respect to the current state of the instance.
                      format: int64
                      type: integer
                    reason:
                      description: reason contains a programmatic identifier indicating the reason for the condition's last transition. Producers of specific condition types may define expected values and meanings for this field, and whether the values are considered a guaranteed API. The value should be a CamelCase string. This field may not be empty.
                      type: string
                    status:
                      description: status of the condition, one of True, False, Unknown.
                      type: string
                    type:
                      description: type of condition in CamelCase or in foo.example.com/CamelCase.
                      type: string
                  required:
                  - lastTransitionTime
                  - message
                  - reason
                  - status
                  - type
                  type: object
                type: array
                x-kubernetes-list-map-keys:
                - type
                x-kubernetes-list-type: map
              groupsReady:
                description: Groups that are Ready, out of all, such as 1/2.
                nullable: true
                type: string
              metaAddresses:
                description: Where clients reach the metadata servers, as HOST:PORT.
                items:
                  type: string
                type: array
              metaServersUp:
                description: Metadata servers that are up, out of all, such as 2/3.
                nullable: true
                type: string
              observedGeneration:
                description: The generation of the spec that this status describes.
                format: int64
                nullable: true
                type: integer
              phase:
                default: Creating
                description: 'Creating: never yet complete. Pending: too few servers. Degraded: one is missing. Ready: all are up.'
                enum:
                - Creating
                - Pending
                - Degraded
                - Ready
                type: string
              uuid:
                description: The identity that is written on every disk of the cluster.
                nullable: true
                type: string
            type: object
        required:
        - spec
        title: CpfsCluster
        type: object
        x-kubernetes-validations:
        - message: the name must be at most 40 lowercase letters, digits and '-', and start with a letter
          rule: self.metadata.name.matches('^[a-z]([-a-z0-9]{0,38}[a-z0-9])?$')
    served: true
    storage: true
    subresources:
      status: {}
