{{- /* Hosts and observers use these, however the interfaces are exposed. */}}
{{- range include "vsmgw.services" . | fromYamlArray }}
{{- $service := merge (dict "root" $) . }}
{{- $listener := eq .component "gateway" | ternary "lmn" "wan" }}
---
apiVersion: v1
kind: Service
metadata:
  name: {{ include "vsmgw.fullname" $ }}-{{ .name }}
  namespace: {{ $.Release.Namespace | quote }}
  labels:
    {{- include "vsmgw.labels" $service | nindent 4 }}
spec:
  type: ClusterIP
  selector:
    {{- include "vsmgw.selector" $service | nindent 4 }}
  ports:
    - {name: {{ $listener }}, port: {{ get .ports $listener | int }}, targetPort: {{ $listener }}}
{{- end }}
