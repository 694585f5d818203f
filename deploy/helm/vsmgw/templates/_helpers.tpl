{{/*
Most templates here take a dict with `root`, the chart's context, and with `name` (h1, concentrator or
observer) and `component` (gateway, concentrator or observer).

Helm reads every number as a float, which it would print as 1e+06. So each goes through `int`.
*/}}

{{/* It leaves room for the longest ending, -concentrator-wan, within a name's 63 characters. */}}
{{- define "vsmgw.fullname" -}}
{{ .Values.fullnameOverride | default .Release.Name | trunc 46 | trimSuffix "-" }}
{{- end }}

{{/* Selects the release's pods, or only those of `component` or `name`. */}}
{{- define "vsmgw.selector" -}}
app.kubernetes.io/name: {{ .root.Chart.Name }}
app.kubernetes.io/instance: {{ .root.Release.Name | quote }}
{{- with .component }}
app.kubernetes.io/component: {{ . }}
{{- end }}
{{- with .name }}
vsmgw/service: {{ . }}
{{- end }}
{{- end }}

{{- define "vsmgw.labels" -}}
{{ include "vsmgw.selector" . }}
app.kubernetes.io/managed-by: {{ .root.Release.Service }}
helm.sh/chart: {{ printf "%s-%s" .root.Chart.Name .root.Chart.Version | replace "+" "_" }}
vsmgw/site: {{ .root.Values.site.id | quote }}
{{- end }}

{{- define "vsmgw.image" -}}
{{ .repository }}{{ with .tag }}:{{ . }}{{ end }}{{ with .digest }}@{{ . }}{{ end }}
{{- end }}

{{/*
The concentrator and the shards, as a YAML list. Each has `name`, `component`, `ports`, and the number of
`gateways` that it serves.
*/}}
{{- define "vsmgw.services" -}}
{{- $services := list }}
{{- with .Values.site }}
{{- $gateways := 0 }}
{{- range .shards }}
{{- $services = append $services (merge (dict "component" "gateway") .) }}
{{- $gateways = add $gateways .gateways }}
{{- end }}
{{- $concentrator := dict "name" "concentrator" "component" "concentrator" "gateways" $gateways }}
{{- $services = prepend $services (merge $concentrator .concentrator) }}
{{- end }}
{{- toYaml $services }}
{{- end }}

{{/* The listeners that belong to each interface for clients, as YAML. */}}
{{- define "vsmgw.interfaces" -}}
lmn: [lmn, password]
han: [han]
wan: [wan, wake]
{{- end }}

{{/* Takes a listener's name. */}}
{{- define "vsmgw.protocol" -}}
{{ eq . "wake" | ternary "UDP" "TCP" }}
{{- end }}

{{/*
A replica's resources, from docs/performance.md: a host takes about 80 MiB and 37 KiB a household, and
a concentrator 140 MiB. Each needs under 5 ms of CPU time a second for a thousand households that send
once a minute. Counting in thousands keeps a few new gateways from replacing the pods.
*/}}
{{- define "vsmgw.resources" -}}
{{- $thousands := div (add .gateways 999) 1000 }}
{{- $milliCpus := add 50 (mul 5 $thousands) }}
{{- $requestMiB := 160 }}
{{- if eq .component "gateway" }}
{{- $requestMiB = add 96 (mul 40 $thousands) }}
{{- end }}
{{- $limitMiB := max .root.Values.site.memoryMiB (div (mul 3 $requestMiB) 2) }}
{{- $requests := dict "cpu" (printf "%dm" $milliCpus) "memory" (printf "%dMi" $requestMiB) }}
{{- $computed := dict "requests" $requests "limits" (dict "memory" (printf "%dMi" $limitMiB)) }}
{{- toYaml (mergeOverwrite $computed (get .root.Values .component).resources) }}
{{- end }}
