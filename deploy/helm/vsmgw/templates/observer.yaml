{{- if .Values.observer.replicas }}
{{- $observer := dict "root" . "name" "observer" "component" "observer" }}
apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ include "vsmgw.fullname" . }}-observer
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "vsmgw.labels" $observer | nindent 4 }}
spec:
  {{- include "vsmgw.rollout" $observer | nindent 2 }}
  template:
    metadata:
      labels:
        {{- include "vsmgw.podLabels" $observer | nindent 8 }}
      {{- with .Values.podAnnotations }}
      annotations:
        {{- toYaml . | nindent 8 }}
      {{- end }}
    spec:
      {{- include "vsmgw.pod" $observer | nindent 6 }}
      terminationGracePeriodSeconds: 15
      containers:
        - name: observer
          {{- include "vsmgw.container" $observer | nindent 10 }}
          args:
            - observe
            - /etc/vsmgw/secret/probe
            {{- range include "vsmgw.services" . | fromYamlArray }}
            - --at={{ .name }}={{ include "vsmgw.fullname" $ }}-{{ .name }}:{{ .ports.lmn | default .ports.wan | int }}
            {{- end }}
            {{- with .Values.observer.label }}
            - --label={{ . }}
            {{- end }}
          env:
            - {name: TMPDIR, value: /tmp}
          resources:
            {{- toYaml .Values.observer.resources | nindent 12 }}
          volumeMounts:
            {{- include "vsmgw.volumeMounts" . | nindent 12 }}
      volumes:
        {{- include "vsmgw.volumes" (dict "root" . "key" "probe") | nindent 8 }}
{{- end }}
