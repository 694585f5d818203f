{{/* What the Deployments of replicas and of observers share. */}}

{{- define "vsmgw.rollout" -}}
replicas: {{ (get .root.Values .component).replicas | int }}
minReadySeconds: {{ .root.Values.minReadySeconds | int }}
strategy:
  type: RollingUpdate
  rollingUpdate: {maxUnavailable: 0, maxSurge: 1}
selector:
  matchLabels:
    {{- include "vsmgw.selector" . | nindent 4 }}
{{- end }}

{{/* They leave out the chart's version, so that a new chart alone replaces no pod. */}}
{{- define "vsmgw.podLabels" -}}
{{ toYaml (merge (include "vsmgw.selector" . | fromYaml) .root.Values.podLabels) }}
{{- end }}

{{- define "vsmgw.pod" -}}
{{- $values := .root.Values -}}
automountServiceAccountToken: false
{{- /* The links of a release named vsmgw would be variables that begin with VSMGW_. */}}
enableServiceLinks: false
securityContext:
  {{- toYaml $values.podSecurityContext | nindent 2 }}
{{- range $key := list "imagePullSecrets" "priorityClassName" "nodeSelector" "tolerations" "affinity" }}
{{- with get $values $key }}
{{ toYaml (dict $key .) }}
{{- end }}
{{- end }}
{{- with $values.topologySpread.keys }}
topologySpreadConstraints:
  {{- range . }}
  - topologyKey: {{ quote . }}
    maxSkew: 1
    whenUnsatisfiable: ScheduleAnyway
    labelSelector:
      matchLabels:
        {{- include "vsmgw.selector" $ | nindent 8 }}
    {{- /* Pods that an update is about to remove do not count. */}}
    matchLabelKeys: [pod-template-hash]
  {{- end }}
{{- end }}
{{- end }}

{{- define "vsmgw.container" -}}
image: {{ include "vsmgw.image" .root.Values.image | quote }}
imagePullPolicy: {{ .root.Values.image.pullPolicy }}
terminationMessagePolicy: FallbackToLogsOnError
securityContext:
  {{- toYaml .root.Values.securityContext | nindent 2 }}
{{- end }}

{{- define "vsmgw.volumeMounts" -}}
- {name: secret, mountPath: /etc/vsmgw/secret, readOnly: true}
- {name: tmp, mountPath: /tmp}
{{- end }}

{{/* Takes `root`, and the one `key` of the Secret that the pod may read. */}}
{{- define "vsmgw.volumes" -}}
- name: secret
  secret:
    secretName: {{ .root.Values.existingSecret | quote }}
    items: [{key: {{ .key }}, path: {{ .key }}}]
    defaultMode: 0440
{{- /* Keys are written there, and should not reach a disk. */}}
- name: tmp
  emptyDir: {medium: Memory}
{{- end }}
