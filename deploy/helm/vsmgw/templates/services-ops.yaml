{{- range include "vsmgw.services" . | fromYamlArray }}
{{- $service := merge (dict "root" $) . }}
---
apiVersion: v1
kind: Service
metadata:
  name: {{ include "vsmgw.fullname" $ }}-{{ .name }}-ops
  namespace: {{ $.Release.Namespace | quote }}
  labels:
    {{- include "vsmgw.labels" $service | nindent 4 }}
    vsmgw/interface: ops
    {{- /* The alert rules and the dashboard know the jobs by these names. */}}
    vsmgw/job: vsmgw-{{ .component }}
spec:
  clusterIP: None
  {{- /* An unready replica is the one to look at. */}}
  publishNotReadyAddresses: true
  selector:
    {{- include "vsmgw.selector" $service | nindent 4 }}
  ports:
    - {name: ops, port: {{ int .ports.ops }}, targetPort: ops}
{{- end }}
