{{- /* Policies add up. The first admits nobody, and each further one opens one interface. */}}
{{- if .Values.networkPolicy.enabled }}
{{- $release := dict "root" . }}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: {{ include "vsmgw.fullname" . }}-default-deny
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "vsmgw.labels" $release | nindent 4 }}
spec:
  podSelector:
    matchLabels:
      {{- include "vsmgw.selector" $release | nindent 6 }}
  policyTypes: [Ingress]

{{- $interfaces := set (include "vsmgw.interfaces" . | fromYaml) "ops" (list "ops") }}
{{- $ownClients := dict "lmn" (list "observer") "wan" (list "gateway" "observer") }}
{{- range $interface, $listeners := $interfaces }}
{{- $peers := (get $.Values.networkPolicy $interface).from | default list }}
{{- range get $ownClients $interface | default list }}
{{- $labels := include "vsmgw.selector" (dict "root" $ "component" .) | fromYaml }}
{{- $peers = append $peers (dict "podSelector" (dict "matchLabels" $labels)) }}
{{- end }}
{{- /* To Kubernetes, a rule without peers admits everyone. */}}
{{- if $peers }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: {{ include "vsmgw.fullname" $ }}-{{ $interface }}
  namespace: {{ $.Release.Namespace | quote }}
  labels:
    {{- include "vsmgw.labels" $release | nindent 4 }}
spec:
  podSelector:
    matchLabels:
      {{- include "vsmgw.selector" $release | nindent 6 }}
  policyTypes: [Ingress]
  ingress:
    - from:
        {{- toYaml $peers | nindent 8 }}
      ports:
        {{- range include "vsmgw.services" $ | fromYamlArray }}
        {{- range $listener, $port := .ports }}
        {{- if has $listener $listeners }}
        - {port: {{ int $port }}, protocol: {{ include "vsmgw.protocol" $listener }}}
        {{- end }}
        {{- end }}
        {{- end }}
{{- end }}
{{- end }}
{{- end }}
