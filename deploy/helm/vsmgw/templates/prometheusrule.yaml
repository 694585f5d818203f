{{- if .Values.prometheusRule.enabled }}
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: {{ include "vsmgw.fullname" . | quote }}
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- toYaml (merge (include "vsmgw.labels" (dict "root" .) | fromYaml) .Values.prometheusRule.labels) | nindent 4 }}
spec:
  {{- /* A copy of deploy/monitoring/rules.yml, since a chart reads only its own files. A test compares them. */}}
  {{- .Files.Get "files/rules.yml" | nindent 2 }}
{{- end }}
