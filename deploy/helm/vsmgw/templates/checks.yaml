{{- /* values.schema.json checks the rest, but cannot say what to do. */}}
{{- if not .Values.site }}
{{- fail "there is no site: run `vsmgw helm-values SITE --image IMAGE > site.yaml`, and give helm `-f site.yaml`" }}
{{- else if not .Values.image.repository }}
{{- fail "there is no image: give `vsmgw helm-values` --image, or set image.repository and image.tag" }}
{{- end }}
{{- if and .Values.database.ca.secretName .Values.database.ca.configMapName }}
{{- fail "database.ca takes a secretName or a configMapName, not both" }}
{{- end }}
