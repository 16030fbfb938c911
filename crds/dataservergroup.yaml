# Generated from crds/src by `UPDATE_CRDS=1 cargo test -p cpfs-crds`.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: dataservergroups.cpfs.io
spec:
  group: cpfs.io
  names:
    categories:
    - cpfs
    kind: DataServerGroup
    plural: dataservergroups
    shortNames:
    - dsg
    singular: dataservergroup
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .status.phase
      name: Phase
      type: string
    - jsonPath: .status.serversUp
      name: Servers
      type: string
    - jsonPath: .spec.cluster
      name: Cluster
      type: string
    - jsonPath: .status.id
      name: ID
      type: integer
    - jsonPath: .spec.pool
      name: Pool
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    - jsonPath: .status.code
      name: Code
      type: string
    - jsonPath: .status.tolerates
      name: Tolerates
      type: integer
    - jsonPath: .status.risk
      name: Risk
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].message
      name: Message
      priority: 1
      type: string
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: Data servers of a CpfsCluster, which hold the stripes of one erasure code.
        properties:
          spec:
            description: The group's cluster and disks. It holds `code.data` times `storage.size` of file data.
            properties:
              cluster:
                description: The name of a CpfsCluster in the same namespace.
                maxLength: 40
                type: string
                x-kubernetes-validations:
                - message: cluster must be the name of a CpfsCluster in this namespace
                  rule: self.matches('^[a-z]([-a-z0-9]*[a-z0-9])?$')
                - message: a group cannot move to another cluster
                  rule: self == oldSelf
              code:
                default:
                  data: 4
                  parity: 1
                description: The erasure code. The group has `data` + `parity` servers, and can lose any `parity` of them.
                properties:
                  data:
                    default: 4
                    description: The data segments in a stripe, from 1 to 12. With 1, every server has a whole copy.
                    format: int32
                    maximum: 12.0
                    minimum: 1.0
                    type: integer
                  parity:
                    default: 1
                    description: The parity segments in a stripe, from 1 to 3.
                    format: int32
                    maximum: 3.0
                    minimum: 1.0
                    type: integer
                type: object
                x-kubernetes-validations:
                - message: code cannot change; apply a group with the new code, and delete this one
                  rule: self == oldSelf
              pod:
                description: Settings for the servers' pods, each as in a Pod. A change replaces the pods one at a time.
                nullable: true
                properties:
                  affinity:
                    description: The rules that `spread` makes are added to these.
                    properties:
                      nodeAffinity:
                        properties:
                          preferredDuringSchedulingIgnoredDuringExecution:
                            items:
                              properties:
                                preference:
                                  properties:
                                    matchExpressions:
                                      items:
                                        properties:
                                          key:
                                            type: string
                                          operator:
                                            type: string
                                          values:
                                            items:
                                              type: string
                                            type: array
                                        required:
                                        - key
                                        - operator
                                        type: object
                                      type: array
                                    matchFields:
                                      items:
                                        properties:
                                          key:
                                            type: string
                                          operator:
                                            type: string
                                          values:
                                            items:
                                              type: string
                                            type: array
                                        required:
                                        - key
                                        - operator
                                        type: object
                                      type: array
                                  type: object
                                weight:
                                  format: int32
                                  type: integer
                              required:
                              - preference
                              - weight
                              type: object
                            type: array
                          requiredDuringSchedulingIgnoredDuringExecution:
                            properties:
                              nodeSelectorTerms:
                                items:
                                  properties:
                                    matchExpressions:
                                      items:
                                        properties:
                                          key:
                                            type: string
                                          operator:
                                            type: string
                                          values:
                                            items:
                                              type: string
                                            type: array
                                        required:
                                        - key
                                        - operator
                                        type: object
                                      type: array
                                    matchFields:
                                      items:
                                        properties:
                                          key:
                                            type: string
                                          operator:
                                            type: string
                                          values:
                                            items:
                                              type: string
                                            type: array
                                        required:
                                        - key
                                        - operator
                                        type: object
                                      type: array
                                  type: object
                                type: array
                            required:
                            - nodeSelectorTerms
                            type: object
                        type: object
                      podAffinity:
                        properties:
                          preferredDuringSchedulingIgnoredDuringExecution:
                            items:
                              properties:
                                podAffinityTerm:
                                  properties:
                                    labelSelector:
                                      properties:
                                        matchExpressions:
                                          items:
                                            properties:
                                              key:
                                                type: string
                                              operator:
                                                type: string
                                              values:
                                                items:
                                                  type: string
                                                type: array
                                            required:
                                            - key
                                            - operator
                                            type: object
                                          type: array
                                        matchLabels:
                                          additionalProperties:
                                            type: string
                                          type: object
                                      type: object
                                    matchLabelKeys:
                                      items:
                                        type: string
                                      type: array
                                    mismatchLabelKeys:
                                      items:
                                        type: string
                                      type: array
                                    namespaceSelector:
                                      properties:
                                        matchExpressions:
                                          items:
                                            properties:
                                              key:
                                                type: string
                                              operator:
                                                type: string
                                              values:
                                                items:
                                                  type: string
                                                type: array
                                            required:
                                            - key
                                            - operator
                                            type: object
                                          type: array
                                        matchLabels:
                                          additionalProperties:
                                            type: string
                                          type: object
                                      type: object
                                    namespaces:
                                      items:
                                        type: string
                                      type: array
                                    topologyKey:
                                      type: string
                                  required:
                                  - topologyKey
                                  type: object
                                weight:
                                  format: int32
                                  type: integer
                              required:
                              - podAffinityTerm
                              - weight
                              type: object
                            type: array
                          requiredDuringSchedulingIgnoredDuringExecution:
                            items:
                              properties:
                                labelSelector:
                                  properties:
                                    matchExpressions:
                                      items:
                                        properties:
                                          key:
                                            type: string
                                          operator:
                                            type: string
                                          values:
                                            items:
                                              type: string
                                            type: array
                                        required:
                                        - key
                                        - operator
                                        type: object
                                      type: array
                                    matchLabels:
                                      additionalProperties:
                                        type: string
                                      type: object
                                  type: object
                                matchLabelKeys:
                                  items:
                                    type: string
                                  type: array
                                mismatchLabelKeys:
                                  items:
                                    type: string
                                  type: array
                                namespaceSelector:
                                  properties:
                                    matchExpressions:
                                      items:
                                        properties:
                                          key:
                                            type: string
                                          operator:
                                            type: string
                                          values:
                                            items:
                                              type: string
                                            type: array
                                        required:
                                        - key
                                        - operator
                                        type: object
                                      type: array
                                    matchLabels:
                                      additionalProperties:
                                        type: string
                                      type: object
                                  type: object
                                namespaces:
                                  items:
                                    type: string
                                  type: array
                                topologyKey:
                                  type: string
                              required:
                              - topologyKey
                              type: object
                            type: array
                        type: object
                      podAntiAffinity:
                        properties:
                          preferredDuringSchedulingIgnoredDuringExecution:
                            items:
                              properties:
                                podAffinityTerm:
                                  properties:
                                    labelSelector:
                                      properties:
                                        matchExpressions:
                                          items:
                                            properties:
                                              key:
                                                type: string
                                              operator:
                                                type: string
                                              values:
                                                items:
                                                  type: string
                                                type: array
                                            required:
                                            - key
                                            - operator
                                            type: object
                                          type: array
                                        matchLabels:
                                          additionalProperties:
                                            type: string
                                          type: object
                                      type: object
                                    matchLabelKeys:
                                      items:
                                        type: string
                                      type: array
                                    mismatchLabelKeys:
                                      items:
                                        type: string
                                      type: array
                                    namespaceSelector:
                                      properties:
                                        matchExpressions:
                                          items:
                                            properties:
                                              key:
                                                type: string
                                              operator:
                                                type: string
                                              values:
                                                items:
                                                  type: string
                                                type: array
                                            required:
                                            - key
                                            - operator
                                            type: object
                                          type: array
                                        matchLabels:
                                          additionalProperties:
                                            type: string
                                          type: object
                                      type: object
                                    namespaces:
                                      items:
                                        type: string
                                      type: array
                                    topologyKey:
                                      type: string
                                  required:
                                  - topologyKey
                                  type: object
                                weight:
                                  format: int32
                                  type: integer
                              required:
                              - podAffinityTerm
                              - weight
                              type: object
                            type: array
                          requiredDuringSchedulingIgnoredDuringExecution:
                            items:
                              properties:
                                labelSelector:
                                  properties:
                                    matchExpressions:
                                      items:
                                        properties:
                                          key:
                                            type: string
                                          operator:
                                            type: string
                                          values:
                                            items:
                                              type: string
                                            type: array
                                        required:
                                        - key
                                        - operator
                                        type: object
                                      type: array
                                    matchLabels:
                                      additionalProperties:
                                        type: string
                                      type: object
                                  type: object
                                matchLabelKeys:
                                  items:
                                    type: string
                                  type: array
                                mismatchLabelKeys:
                                  items:
                                    type: string
                                  type: array
                                namespaceSelector:
                                  properties:
                                    matchExpressions:
                                      items:
                                        properties:
                                          key:
                                            type: string
                                          operator:
                                            type: string
                                          values:
                                            items:
                                              type: string
                                            type: array
                                        required:
                                        - key
                                        - operator
                                        type: object
                                      type: array
                                    matchLabels:
                                      additionalProperties:
                                        type: string
                                      type: object
                                  type: object
                                namespaces:
                                  items:
                                    type: string
                                  type: array
                                topologyKey:
                                  type: string
                              required:
                              - topologyKey
                              type: object
                            type: array
                        type: object
                    type: object
                  annotations:
                    additionalProperties:
                      type: string
                    nullable: true
                    type: object
                  imagePullSecrets:
                    description: Used beside those that the chart names.
                    items:
                      properties:
                        name:
                          type: string
                      required:
                      - name
                      type: object
                    type: array
                  labels:
                    additionalProperties:
                      type: string
                    description: They cannot replace the operator's own labels.
                    nullable: true
                    type: object
                  nodeSelector:
                    additionalProperties:
                      type: string
                    nullable: true
                    type: object
                  priorityClassName:
                    nullable: true
                    type: string
                  resources:
                    description: Replaces the default, which requests 50m of CPU and 128Mi of memory and sets no limit.
                    properties:
                      claims:
                        items:
                          properties:
                            name:
                              type: string
                            request:
                              type: string
                          required:
                          - name
                          type: object
                        type: array
                      limits:
                        additionalProperties:
                          x-kubernetes-int-or-string: true
                        type: object
                      requests:
                        additionalProperties:
                          x-kubernetes-int-or-string: true
                        type: object
                    type: object
                  tolerations:
                    items:
                      properties:
                        effect:
                          type: string
                        key:
                          type: string
                        operator:
                          type: string
                        tolerationSeconds:
                          format: int64
                          type: integer
                        value:
                          type: string
                      type: object
                    type: array
                type: object
              pool:
                default: default
                description: A label for groups that are alike, such as a zone or a kind of disk.
                maxLength: 63
                type: string
                x-kubernetes-validations:
                - message: pool must be lowercase letters, digits and '-'
                  rule: self.matches('^[a-z0-9]([-a-z0-9]*[a-z0-9])?$')
                - message: a group cannot move to another pool
                  rule: self == oldSelf
              spread:
                default:
                  required: false
                  topologyKey: kubernetes.io/hostname
                description: How the servers are kept apart, so that one failure takes no more than can be lost.
                properties:
                  required:
                    default: false
                    description: |-
                      Leave a server unscheduled rather than put too many in one failure domain: two metadata servers, or
                      more data servers than their group has parities.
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
                    description: The size of each claim, such as 100Gi. It can grow.
                    maxLength: 32
                    type: string
                    x-kubernetes-validations:
                    - message: size must be a quantity of at least 256Mi, such as 100Gi
                      rule: isQuantity(self) && !quantity(self).isLessThan(quantity('256Mi'))
                    - message: size cannot shrink
                      rule: '!isQuantity(self) || !quantity(self).isLessThan(quantity(oldSelf))'
                  storageClassName:
                    description: The class of each claim. If it is absent, the default StorageClass is used.
                    maxLength: 253
                    nullable: true
                    type: string
                    x-kubernetes-validations:
                    - message: storageClassName cannot be changed
                      rule: self == oldSelf
                required:
                - size
                type: object
                x-kubernetes-validations:
                - message: storageClassName cannot be changed
                  rule: has(self.storageClassName) == has(oldSelf.storageClassName)
            required:
            - cluster
            - storage
            type: object
          status:
            description: What the metadata service last reported.
            nullable: true
            properties:
              code:
                description: The erasure code, such as 4+2.
                nullable: true
                type: string
              conditions:
                description: Ready, Applied, Updated and Spread; Rebalanced on a cluster, and DeletionBlocked on a group, where they apply.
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
              id:
                description: The number that the metadata service gave the group, which `cpfs layout` shows.
                format: int64
                nullable: true
                type: integer
              observedGeneration:
                description: The generation of the spec that this status describes.
                format: int64
                nullable: true
                type: integer
              phase:
                default: Creating
                description: 'Creating: never yet complete. Pending: too few servers. Degraded: some are missing. Ready: all are up.'
                enum:
                - Creating
                - Pending
                - Degraded
                - Ready
                type: string
              risk:
                description: The failure domains whose loss would lose data, and a code that fits. It is absent if there are none.
                nullable: true
                type: string
              serversUp:
                description: Servers that are up, out of all, such as 4/5.
                nullable: true
                type: string
              tolerates:
                description: How many more servers the group can lose now.
                format: int64
                nullable: true
                type: integer
              uuid:
                description: The identity that is written on the group's disks.
                nullable: true
                type: string
            type: object
        required:
        - spec
        title: DataServerGroup
        type: object
        x-kubernetes-validations:
        - message: the name must be at most 40 lowercase letters, digits and '-', and start with a letter
          rule: self.metadata.name.matches('^[a-z]([-a-z0-9]{0,38}[a-z0-9])?$')
    served: true
    storage: true
    subresources:
      status: {}
