"""Object identifiers of body parts and encoded information types (X.420 Annex C, RFC 2156, RFC 2157)."""

EIT_MIXER = "1.3.6.1.7.1.3.5"

IA5_TEXT = "2.6.1.4.0"
G3_FACSIMILE = "2.6.1.4.2"
TELETEX = "2.6.1.4.4"
MESSAGE = "2.6.1.4.7"
BILATERALLY_DEFINED = "2.6.1.4.9"
GENERAL_TEXT = "2.6.1.4.11"
GENERAL_TEXT_PARAMETERS = "2.6.1.11.11"
FILE_TRANSFER = "2.6.1.4.12"
FILE_TRANSFER_PARAMETERS = "2.6.1.11.12"
MIME_BODY = "1.3.6.1.7.1.2.1.1"
MIME_BODY_PARAMETERS = "1.3.6.1.7.1.2.2.1"
MM_MESSAGE = "1.3.26.0.4406.0.7.9"  # STANAG 4406 Annex A
MM_MESSAGE_PARAMETERS = "1.3.26.0.4406.0.7.10"

# The abstract syntax of the data of an unstructured binary file (ISO 8571-2, FTAM-3).
BINARY_FILE_SYNTAX = "1.0.8571.2.4"
