{{- if .Values.podDisruptionBudget.enabled }}
{{- $services := include "vsmgw.services" . | fromYamlArray }}
{{- if .Values.observer.replicas }}
{{- $services = append $services (dict "name" "observer" "component" "observer") }}
{{- end }}
{{- range $services }}
{{- $service := merge (dict "root" $) . }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: {{ include "vsmgw.fullname" $ }}-{{ .name }}
  namespace: {{ $.Release.Namespace | quote }}
  labels:
    {{- include "vsmgw.labels" $service | nindent 4 }}
spec:
  {{- /* Neither a single replica nor a database that is away holds up a node's drain. */}}
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels:
      {{- include "vsmgw.selector" $service | nindent 6 }}
{{- end }}
{{- end }}
