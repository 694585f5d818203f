{{- if .Values.serviceMonitor.enabled }}
{{- $release := dict "root" . }}
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  name: {{ include "vsmgw.fullname" . | quote }}
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- toYaml (merge (include "vsmgw.labels" $release | fromYaml) .Values.serviceMonitor.labels) | nindent 4 }}
spec:
  jobLabel: vsmgw/job
  selector:
    matchLabels:
      {{- include "vsmgw.selector" $release | nindent 6 }}
      vsmgw/interface: ops
  endpoints:
    - port: ops
      path: /metrics
      interval: {{ .Values.serviceMonitor.interval | quote }}
{{- end }}
