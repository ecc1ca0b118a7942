"""DICOM images: CT, MR and PET series in, classic or enhanced, and PET series out."""
